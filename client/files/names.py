"""Finding a file by the name that a person typed, and hiding which one it is."""

import os
from collections import Counter
from functools import cached_property
from pathlib import PurePath

from pcbr.client.retrieval.version import Version
from pcbr.core.errors import NoSuchFileError, UsageError
from pcbr.core.formats.index import Entry, FileInfo, FolderInfo, name_to_bytes, name_to_text
from pcbr.core.formats.spelling import SEVERAL, respelt, spellings
from pcbr.core.geometry import Span
from pcbr.core.text import printable

Name = str | bytes | os.PathLike[str]


class Names:
    """The files and folders of one version of a dataset."""

    def __init__(self, version: Version) -> None:
        self.version = version

    def find(self, name: Name) -> Entry:
        """The exact name, or else the only file that is spelt the same. All take equally long."""
        index, stored = self.version.tables.index, name_to_bytes(text := _as_text(name))
        matches: list[Entry | None] = [index.find(stored), index.folder(stored.removesuffix(b"/"))]
        for table, spelt in zip(self._respelt, spellings(stored), strict=True):
            if (number := table.get(spelt)) == SEVERAL and not any(matches):
                raise UsageError(
                    f"several files look like '{printable(text)}'; give its exact bytes"
                )
            matches.append(index.find(spelt) if number in (None, SEVERAL) else index[number or 0])
        if entry := next(filter(None, matches), None):
            return entry
        raise _missing("file", text)

    @cached_property
    def _respelt(self) -> list[dict[bytes, int]]:
        return respelt(self.version.tables.index)

    def file(self, name: Name) -> FileInfo:
        if isinstance(entry := self.find(name), FolderInfo):
            raise _missing("file", _as_text(name))
        return entry

    def folder(self, name: Name) -> bytes:
        """Its name as the index has it."""
        stored = name_to_bytes(text := _as_text(name)).removesuffix(b"/")
        if not self.version.tables.index.below(stored):
            raise _missing("folder", text)
        return stored

    def whole_file(self, file: FileInfo, size_class: bool) -> Span:
        """As long as the largest file, or as the next power of two if that is shorter."""
        disguise = self.version.tables.index.largest
        if size_class:
            disguise = min(disguise, 1 << _power(file.size))
        return self.version.geometry.byte_range(file.offset, file.size, disguise)

    @cached_property
    def size_classes(self) -> dict[int, int]:
        """Powers of two that give one block length are one class: no server can tell them apart."""
        index, geometry = self.version.tables.index, self.version.geometry
        classes: dict[int, tuple[int, int]] = {}
        for power, files in sorted(Counter(map(_power, index.sizes())).items()):
            length = geometry.block_length_for(largest := min(index.largest, 1 << power))
            classes[length] = largest, files + classes.get(length, (0, 0))[1]
        return dict(classes.values())


def _power(size: int) -> int:
    return max(0, size - 1).bit_length()


def _as_text(name: Name) -> str:
    path = name.as_posix() if isinstance(name, PurePath) else os.fspath(name)
    text = name_to_text(path) if isinstance(path, bytes) else path
    return text.removeprefix("./").removeprefix("/")


def _missing(kind: str, text: str) -> NoSuchFileError:
    return NoSuchFileError(f"the dataset has no {kind} '{printable(text)}'; `pcbr ls` lists them")
