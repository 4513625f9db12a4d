"""A dataset on disk: a folder of four files, which never change once written."""

import mmap
import os
from collections.abc import Callable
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
from pcbr.core.verify import DIGEST_BYTES, message_digests

MANIFEST, MESSAGES, DIGESTS, INDEX = FILES = ("manifest.json", "messages", "digests", "index")
REMEDY = "copy or pack it again"

_CHECK_BYTES = 16 << 20
_WAVE = 4096  # checks queued at a time


@dataclass(frozen=True, eq=False)
class Dataset:
    """Its sizes and tables are checked. `damaged_messages` checks the rest."""

    path: Path
    manifest: Manifest
    data: Bytes = field(repr=False)  # memory-mapped, one message to a row
    tables: dict[TableName, memoryview] = field(repr=False)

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
                for some in pool.map(check, firsts[wave : wave + _WAVE]):
                    found += some
        return found

    def require_whole(self, threads: int, among: range, progress: Callable[[int], object]) -> None:
        if damaged := self.damaged_messages(threads, among, progress):
            raise DatasetError(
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
        if error.filename in FILES[1:]:
            raise DatasetError(
                f"{path} is damaged: cannot read its {error.filename} ({error.strerror}); {REMEDY}"
            ) from None
        raise DatasetError(
            f"{path} is not a dataset ({error.filename}: {error.strerror}); "
            "give a folder that `pcbr pack` wrote"
        ) from None


def file_stamps(path: Path) -> dict[tuple[int, int], int]:
    """When each of the files was last changed, by device and inode. Empty if one is missing."""
    try:
        files = [(path / name).stat() for name in FILES]
    except OSError:
        return {}
    return {(file.st_dev, file.st_ino): file.st_ctime_ns for file in files}


def _read(path: Path, folder: int) -> Dataset:
    def opener(name: str, flags: int) -> int:
        return os.open(name, flags, dir_fd=folder)

    def mapped(name: str, size: int) -> mmap.mmap:
        with open(name, "rb", opener=opener) as file:
            if (actual := os.fstat(file.fileno()).st_size) != size:
                raise DatasetError(
                    f"{path} is {'truncated' if actual < size else 'damaged'}: its {name} file "
                    f"has {actual:,} bytes, not {size:,}; {REMEDY}"
                )
            return mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)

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
    return Dataset(path, manifest, data, tables)
