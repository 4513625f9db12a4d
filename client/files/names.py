"""Finding a file by the name that a person typed, and hiding which one it is."""

import os
import unicodedata
from collections.abc import Callable

from pcbr.core.errors import NoSuchFileError, UsageError
from pcbr.core.formats.index import FileInfo, Index, name_to_bytes, name_to_text
from pcbr.core.geometry import Geometry, Span
from pcbr.core.text import printable

Name = str | bytes | os.PathLike[str]

_SPELLINGS: list[Callable[[str], str]] = [
    lambda name: unicodedata.normalize("NFC", name),  # macOS and Linux store accents differently
    printable,  # as `pcbr ls` shows it
]


def find(index: Index, name: Name) -> FileInfo:
    """The exact name, or else the only one that is spelt the same."""
    path = os.fspath(name)
    text = name_to_text(path) if isinstance(path, bytes) else path
    text = text.removeprefix("./").removeprefix("/")
    if file := index.find(name_to_bytes(text)):
        return file
    for spell in _SPELLINGS if not text.isascii() or "\\" in text else []:
        wanted = spell(text)
        matches = [file for file in index if spell(file.name) == wanted]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise UsageError(f"several files look like '{printable(text)}'; give its exact bytes")
    raise NoSuchFileError(f"the dataset has no file '{printable(text)}'; `pcbr ls` lists them")


def whole_file(geometry: Geometry, index: Index, file: FileInfo, size_class: bool) -> Span:
    """As long as the largest file, or as the next power of two if that is shorter."""
    disguise = index.largest
    if size_class:
        disguise = min(disguise, 1 << max(0, file.size - 1).bit_length())
    return geometry.byte_range(file.offset, file.size, disguise)


def class_size(geometry: Geometry, index: Index, file: FileInfo) -> int:
    """How many files a server cannot tell from this one, when all are read by size class."""
    own = whole_file(geometry, index, file, True).block_length
    lengths = (min(index.largest, 1 << power) for power in range(64))
    alike = [geometry.block_length_for(length) == own for length in lengths]
    return sum(alike[max(0, size - 1).bit_length()] for size in index.sizes())
