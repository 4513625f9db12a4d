"""A dataset on disk: a folder of four files, which never change once written."""

import errno
import mmap
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pcbr.core.errors import DatasetError, MalformedError
from pcbr.core.formats.index import Index
from pcbr.core.formats.manifest import MAX_MANIFEST_BYTES, Manifest, TableName
from pcbr.core.formats.summary import Derived, derive
from pcbr.core.geometry import Bytes
from pcbr.core.text import format_size
from pcbr.core.verify import DIGEST_BYTES, message_digests
from pcbr.services.datasets.mapped import MappedFile, Stamp

MANIFEST, MESSAGES, DIGESTS, INDEX = FILES = ("manifest.json", "messages", "digests", "index")
REMEDY = "copy or pack it again"

_CHECK_BYTES = 16 << 20
_WAVE = 4096  # checks queued at a time
_MISSING = errno.ENOENT, errno.ENOTDIR, errno.EISDIR


class DamagedMessagesError(DatasetError):
    """Messages were read, and differ from their digests."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """Its sizes and tables are checked. `damaged_messages` checks the rest."""

    path: Path
    manifest: Manifest
    data: Bytes = field(repr=False)  # memory-mapped, one message to a row
    tables: Mapping[TableName, memoryview] = field(repr=False)
    files: dict[str, MappedFile] = field(repr=False)  # the messages and the tables, by name

    @property
    def stamps(self) -> list[Stamp]:
        """Of its files as they were opened, which was before any check."""
        return [file.stamp for file in self.files.values()]

    def shares_messages_with(self, other: "Dataset") -> bool:
        """Whether both map the very same file of messages."""
        ours = self.files[MESSAGES].stamp
        theirs = other.files[MESSAGES].stamp
        return (ours.device, ours.inode) == (theirs.device, theirs.inode)

    def rewritten_file(self) -> str | None:
        """The name of a file that was written to since it was opened, if there is one.

        The tables are hashed too, since a copy can keep a file's size and time. That comes last,
        because reading a file that has become shorter would end the process.
        """
        for name, file in self.files.items():
            if file.was_written():
                return name
        for table in self.manifest.digests, self.manifest.index:
            if not table.matches(self.tables[table.name]):
                return table.name
        return None

    def index(self) -> Index:
        try:
            return Index(self.tables["index"], self.manifest.geometry.data_bytes)
        except MalformedError as error:
            raise DatasetError(f"{self.path} is damaged: {error}; {REMEDY}") from None

    def derive(self) -> Derived | None:
        return derive(self.manifest, self.tables["digests"], self.index())

    def damaged_messages(
        self, threads: int, among: range | None = None, progress: Callable[[int], object] = int
    ) -> list[int]:
        """The numbers of the messages that differ from their digests."""
        among = range(len(self.data)) if among is None else among
        step = max(1, min(_CHECK_BYTES // self.data.shape[1], 1 << 16))
        digests = self.tables["digests"]

        def check(first: int) -> list[int]:
            messages = self.data[first : min(first + step, among.stop)]
            damaged = [
                number
                for number, digest in enumerate(message_digests(messages), first)
                if digest != digests[number * DIGEST_BYTES : (number + 1) * DIGEST_BYTES]
            ]
            progress(messages.size)
            return damaged

        found, firsts = [], among[::step]
        with ThreadPoolExecutor(threads) as pool:
            for wave in range(0, len(firsts), _WAVE):
                try:
                    results = pool.map(check, firsts[wave : wave + _WAVE])
                except RuntimeError:  # there was no room for a thread's stack
                    raise MemoryError from None
                for some in results:
                    found += some
        return found

    def require_whole(self, threads: int, among: range, progress: Callable[[int], object]) -> None:
        if damaged := self.damaged_messages(threads, among, progress):
            raise DamagedMessagesError(
                f"{self.path} is damaged: {len(damaged):,} of its messages differ from their "
                f"digests, which `pcbr verify` lists; {REMEDY}"
            )


def open_dataset(path: Path) -> Dataset:
    """All files come from one folder, even if `path` is pointed at another meanwhile."""
    try:
        folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            return _read(path, folder)
        finally:
            os.close(folder)
    except MalformedError as error:
        raise DatasetError(f"{path} cannot be opened: {error}") from None
    except OSError as error:
        raise _cannot_open(path, error) from None


def _cannot_open(path: Path, error: OSError) -> DatasetError:
    """Blames the dataset only if a file is missing. Any other cause lies with the machine."""
    if error.errno in _MISSING and error.filename in FILES[1:]:
        return DatasetError(
            f"{path} is damaged: cannot read its {error.filename} ({error.strerror}); {REMEDY}"
        )
    if error.errno in _MISSING:
        return DatasetError(
            f"{path} is not a dataset ({error.filename}: {error.strerror}); "
            "give a folder that `pcbr pack` wrote"
        )
    if error.errno in (errno.EACCES, errno.EPERM):
        remedy = "let this user read the folder and its files"
    elif error.errno in (errno.EMFILE, errno.ENFILE):
        remedy = "raise the limit on open files (ulimit -n)"
    elif error.errno == errno.ENOMEM:
        remedy = "free some memory"
    else:
        remedy = "check the path and its disk"
    return DatasetError(f"cannot read {path} ({error.strerror}); {remedy}")


def _read(path: Path, folder: int) -> Dataset:
    files: dict[str, MappedFile] = {}

    def opener(name: str, flags: int) -> int:
        return os.open(name, flags, dir_fd=folder)

    def mapped(name: str, size: int) -> mmap.mmap:
        with open(name, "rb", opener=opener) as file:
            if (actual := os.fstat(file.fileno()).st_size) != size:
                raise DatasetError(
                    f"{path} is {'truncated' if actual < size else 'damaged'}: its {name} file "
                    f"has {actual:,} bytes, not {size:,}; {REMEDY}"
                )
            try:
                files[name] = MappedFile(file.fileno(), size)
            except OSError as error:
                if error.errno != errno.ENOMEM:
                    raise
                raise DatasetError(
                    f"out of memory: cannot map the {format_size(size)} of {path / name}; raise "
                    "the limit on this process's address space (ulimit -v)"
                ) from None
            return files[name].memory

    with open(MANIFEST, "rb", opener=opener) as file:
        manifest = Manifest.parse(file.read(MAX_MANIFEST_BYTES + 1))
    tables = {}
    for table in manifest.digests, manifest.index:
        tables[table.name] = memoryview(mapped(table.name, table.size))
        if not table.matches(tables[table.name]):
            raise DatasetError(
                f"{path} is damaged: its {table.name} file differs from the manifest; {REMEDY}"
            )
    geometry = manifest.geometry
    messages = mapped(MESSAGES, geometry.messages * geometry.message_bytes)
    with suppress(AttributeError, OSError):  # only a hint, and only on Linux
        messages.madvise(mmap.MADV_HUGEPAGE)
    data = np.frombuffer(messages, np.uint8).reshape(geometry.messages, geometry.message_bytes)
    return Dataset(path, manifest, data, tables, files)
