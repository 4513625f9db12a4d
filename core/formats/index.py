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
    """Decode a name. Bytes that are not UTF-8 become lone surrogates, as in `os.fsdecode`."""
    return name.decode("utf-8", "surrogateescape")


def name_to_bytes(name: str) -> bytes:
    """Undo `name_to_text`. Text that it cannot have made becomes a name that no file has."""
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
    """Encode (name, size) pairs, which must be in order, as a stored index."""
    return b"".join(_HEADER.pack(size, len(name)) + name for name, size in files)


def _parse_entries(stored: bytes) -> tuple[list[bytes], list[int]]:
    """Return the names and the sizes of the files in a stored index."""
    names = []
    sizes = []
    position = 0
    end = len(stored)
    read_header = _HEADER.unpack_from  # looked up once, for millions of files
    try:
        while position < end:
            size, length = read_header(stored, position)
            position += _HEADER.size + length
            names.append(stored[position - length : position])
            sizes.append(size)
    except struct.error:
        raise MalformedError("the index ends in the middle of an entry") from None
    if position > end:
        raise MalformedError("the index ends in the middle of a name")
    return names, sizes


def _are_plain_paths(names: list[bytes]) -> bool:
    """Whether no name is too long, holds a NUL, or has a part that is empty, `.` or `..`."""
    if not names:
        return True
    if max(map(len, names)) > MAX_NAME_BYTES:
        return False
    joined = b"/" + b"/".join(names) + b"/"  # one search then covers all names
    return not any(part in joined for part in (b"\0", b"//", b"/./", b"/../"))


class Index:
    """A checked index: every name is a relative path that stays inside its folder.

    File number n has the name names[n], and lies from offsets[n] to offsets[n + 1].
    """

    def __init__(self, stored: bytes | memoryview, data_bytes: int) -> None:
        self.names, sizes = _parse_entries(bytes(stored))
        if not _are_plain_paths(self.names):
            raise MalformedError("the index holds a name that is not a plain relative path")
        if not all(map(lt, self.names, self.names[1:])):
            raise MalformedError("the names in the index are not in ascending order")
        total = sum(sizes)
        if total > data_bytes:
            raise MalformedError("the files in the index are larger than the dataset")
        if total < data_bytes:
            raise MalformedError("the files in the index do not fill the dataset")
        self.offsets = array("Q", accumulate(sizes, initial=0))
        self.largest = max(sizes, default=0)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[FileInfo]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: int) -> FileInfo:
        offset, stop = self.offsets[number : number + 2]
        return FileInfo(name_to_text(self.names[number]), offset, stop - offset)

    def find(self, name: bytes) -> FileInfo | None:
        number = bisect_left(self.names, name)
        if number < len(self.names) and self.names[number] == name:
            return self[number]
        return None

    def folder(self, name: bytes) -> FolderInfo | None:
        numbers = self.below(name)
        if not numbers:
            return None
        offset = self.offsets[numbers.start]
        stop = self.offsets[numbers.stop]
        return FolderInfo(name_to_text(name), offset, stop - offset)

    def folders(self, most: int) -> list[bytes]:
        """List the folders in order, from the root's empty name on, or none if over `most`."""
        found = {b""}
        for folder in {name.rpartition(b"/")[0] for name in self.names}:
            while folder not in found and len(found) <= most:
                found.add(folder)
                folder = folder.rpartition(b"/")[0]
        if len(found) > most:
            return []
        return sorted(found)

    def below(self, folder: bytes) -> range:
        """Return the numbers of the files under a folder, or of all files for an empty name."""
        if not folder:
            return range(len(self))
        first = bisect_left(self.names, folder + b"/")
        stop = bisect_left(self.names, folder + b"0")  # "0" is the byte after "/"
        return range(first, stop)

    def children(self, folder: bytes) -> Iterator[Entry]:
        """Yield the files and the folders that lie directly in a folder."""
        remaining = self.below(folder)
        while remaining:
            name = self.names[remaining.start]
            slash = name.find(b"/", len(folder) + 1)
            subfolder = self.folder(name[:slash]) if slash > 0 else None
            if subfolder is None:
                yield self[remaining.start]
                remaining = remaining[1:]
            else:
                yield subfolder
                files_inside = len(self.below(name[:slash]))
                remaining = remaining[files_inside:]
