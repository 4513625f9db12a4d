"""A dataset on disk: a folder of four files, which never change once written."""

import errno
import mmap
import os
import sys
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

MANIFEST = "manifest.json"
MESSAGES = "messages"
DIGESTS = "digests"
INDEX = "index"
FILES = (MANIFEST, MESSAGES, DIGESTS, INDEX)

REMEDY = "copy or pack it again"

# One task of a check hashes at most this many bytes, and this many messages.
_TASK_BYTES = 16 << 20
_TASK_MESSAGES = 1 << 16
_QUEUED_TASKS = 4096  # at a time

_MISSING = errno.ENOENT, errno.ENOTDIR, errno.EISDIR


class DamagedMessagesError(DatasetError):
    """Messages were read, and differ from their digests."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """An open dataset. Its sizes, digests and index are checked; its messages are not as yet."""

    path: Path
    manifest: Manifest
    data: Bytes = field(repr=False)  # memory-mapped, one message to a row
    tables: Mapping[TableName, memoryview] = field(repr=False)
    files: dict[str, MappedFile] = field(repr=False)  # the messages and the tables, by name

    @property
    def stamps(self) -> list[Stamp]:
        """The stamps of its files as they were opened, which was before any check."""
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
        """Compute the summary, the proof pages and the name pages, none of which is stored."""
        return derive(self.manifest, self.tables["digests"], self.index())

    def damaged_messages(
        self,
        threads: int,
        among: range | None = None,
        progress: Callable[[int], object] = lambda size: None,
    ) -> list[int]:
        """The numbers of the messages that differ from their digests, of all or of `among`.

        `progress` is called, on any thread, with the bytes that each task has checked.
        """
        if among is None:
            among = range(len(self.data))
        message_bytes = self.data.shape[1]
        task_messages = max(1, min(_TASK_BYTES // message_bytes, _TASK_MESSAGES))
        digests = self.tables["digests"]

        def check(first: int) -> list[int]:
            end = min(first + task_messages, among.stop)
            messages = self.data[first:end]
            damaged = [
                number
                for number, digest in enumerate(message_digests(messages), first)
                if digest != digests[number * DIGEST_BYTES : (number + 1) * DIGEST_BYTES]
            ]
            progress(messages.size)
            return damaged

        all_damaged = []
        task_starts = among[::task_messages]
        with ThreadPoolExecutor(threads) as pool:
            for first_task in range(0, len(task_starts), _QUEUED_TASKS):
                try:
                    results = pool.map(check, task_starts[first_task : first_task + _QUEUED_TASKS])
                except RuntimeError:  # there was no room for a thread's stack
                    raise MemoryError from None
                for damaged in results:
                    all_damaged += damaged
        return all_damaged

    def require_whole(self, threads: int, among: range, progress: Callable[[int], object]) -> None:
        """Raise DamagedMessagesError unless all of these messages match their digests."""
        damaged = self.damaged_messages(threads, among, progress)
        if damaged:
            raise DamagedMessagesError(
                f"{self.path} is damaged: {len(damaged):,} of its messages differ from their "
                f"digests, which `pcbr verify` lists; {REMEDY}"
            )


def open_dataset(path: Path) -> Dataset:
    """Map a dataset into memory, and check all of it but the messages.

    All files come from one folder, even if `path` is pointed at another meanwhile.
    """
    if sys.platform == "win32":
        raise DatasetError("a local dataset cannot be opened on Windows; read it from its servers")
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
    """Explain an error. Only a missing file is the dataset's fault; any other is the machine's."""
    if error.errno in _MISSING and error.filename in (MESSAGES, DIGESTS, INDEX):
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
    """Open the dataset in the folder with this descriptor. `path` only names it."""
    files: dict[str, MappedFile] = {}

    def opener(name: str, flags: int) -> int:
        return os.open(name, flags, dir_fd=folder)

    def mapped(name: str, size: int) -> mmap.mmap:
        with open(name, "rb", opener=opener) as file:
            actual = os.fstat(file.fileno()).st_size
            if actual != size:
                condition = "truncated" if actual < size else "damaged"
                raise DatasetError(
                    f"{path} is {condition}: its {name} file "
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
    if sys.platform == "linux":
        with suppress(OSError):  # it is only a hint
            messages.madvise(mmap.MADV_HUGEPAGE)
    data = np.frombuffer(messages, np.uint8).reshape(geometry.messages, geometry.message_bytes)
    return Dataset(path, manifest, data, tables, files)
