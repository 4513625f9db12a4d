"""The index of a dataset's files, which lie end to end in the bytewise order of their names.

Stored, each file is its size (uint64), the length of its name (uint16) and the name.
"""

import struct
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from operator import lt

from pcbr.core.errors import MalformedError

MAX_INDEX_BYTES = 1 << 30  # about ten million files with long names
MAX_NAME_BYTES = 4096  # Linux's PATH_MAX

_HEADER = struct.Struct("<QH")


def name_to_text(name: bytes) -> str:
    """Bytes that are not UTF-8 become lone surrogates, as in `os.fsdecode`."""
    return name.decode("utf-8", "surrogateescape")


def name_to_bytes(name: str) -> bytes:
    try:
        return name.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # a surrogate that stands for no byte, and so for no file
        return b"\0"


@dataclass(frozen=True)
class FileInfo:
    """A file of a dataset: its bytes are data[offset:offset + size]."""

    name: str
    offset: int
    size: int


@dataclass(frozen=True)
class FolderInfo:
    """A folder of a dataset: all files below it lie end to end in data[offset:offset + size]."""

    name: str
    offset: int
    size: int


Entry = FileInfo | FolderInfo


def encode_index(files: Iterable[tuple[bytes, int]]) -> bytes:
    return b"".join(_HEADER.pack(size, len(name)) + name for name, size in files)


def _entries(stored: bytes) -> tuple[list[bytes], list[int]]:
    names, sizes, position, end, header = [], [], 0, len(stored), _HEADER.unpack_from
    try:
        while position < end:
            size, length = header(stored, position)
            position += _HEADER.size + length
            names.append(stored[position - length : position])
            sizes.append(size)
    except struct.error:
        raise MalformedError("the index ends in the middle of an entry") from None
    if position > end:
        raise MalformedError("the index ends in the middle of a name")
    return names, sizes


class Index:
    """A checked index: every name is a relative path that stays inside its folder."""

    def __init__(self, stored: bytes | memoryview, data_bytes: int) -> None:
        self.names, sizes = _entries(bytes(stored))
        path = b"/" + b"/".join(self.names) + b"/"
        if max(map(len, self.names), default=0) > MAX_NAME_BYTES or (
            self.names and any(part in path for part in (b"\0", b"//", b"/./", b"/../"))
        ):
            raise MalformedError("the index holds a name that is not a plain relative path")
        if not all(map(lt, self.names, self.names[1:])):
            raise MalformedError("the names in the index are not in ascending order")
        if (total := sum(sizes)) > data_bytes:
            raise MalformedError("the files in the index are larger than the dataset")
        if total < data_bytes:
            raise MalformedError("the files in the index do not fill the dataset")
        self.offsets, self.largest = array("Q", accumulate(sizes, initial=0)), max(sizes, default=0)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[FileInfo]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: int) -> FileInfo:
        offset, stop = self.offsets[number : number + 2]
        return FileInfo(name_to_text(self.names[number]), offset, stop - offset)

    def find(self, name: bytes) -> FileInfo | None:
        number = bisect_left(self.names, name)
        return self[number] if self.names[number : number + 1] == [name] else None

    def folder(self, name: bytes) -> FolderInfo | None:
        if not (numbers := self.below(name)):
            return None
        offset, stop = self.offsets[numbers.start], self.offsets[numbers.stop]
        return FolderInfo(name_to_text(name), offset, stop - offset)

    def folders(self, most: int) -> list[bytes]:
        """In order, from the root's empty name on. If there are more than `most`, none."""
        found = {b""}
        for folder in {name.rpartition(b"/")[0] for name in self.names}:
            while folder not in found and len(found) <= most:
                found.add(folder)
                folder = folder.rpartition(b"/")[0]
        return sorted(found) if len(found) <= most else []

    def below(self, folder: bytes) -> range:
        """The numbers of the files under a folder, or of all files for an empty name."""
        if not folder:
            return range(len(self))
        return range(*(bisect_left(self.names, folder + end) for end in (b"/", b"0")))

    def children(self, folder: bytes) -> Iterator[Entry]:
        """The files and the folders that lie directly in a folder."""
        numbers = self.below(folder)
        while numbers:
            name = self.names[numbers.start]
            slash = name.find(b"/", len(folder) + 1)
            yield (slash > 0 and self.folder(name[:slash])) or self[numbers.start]
            numbers = numbers[1 if slash < 0 else len(self.below(name[:slash])) :]
