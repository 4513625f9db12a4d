"""Finding files by the names that a person typed, and hiding which they are, if any."""

import os
import secrets
from bisect import bisect_right
from collections.abc import Callable, Iterable
from functools import cached_property
from hashlib import sha256
from itertools import accumulate
from pathlib import PurePath
from typing import NamedTuple

from pcbr.client.retrieval.version import Version
from pcbr.core.errors import NoSuchFileError, UsageError
from pcbr.core.formats import directory, spelling
from pcbr.core.formats.index import Entry, FileInfo, FolderInfo, name_to_bytes, name_to_text
from pcbr.core.formats.spelling import SEVERAL, Kind, Match
from pcbr.core.formats.summary import count_by_power, size_power
from pcbr.core.formats.tree import NAMES
from pcbr.core.geometry import Span
from pcbr.core.text import printable

Name = str | bytes | os.PathLike[str]


class Target(NamedTuple):
    """A file and its block, or else why there is none, and a block to retrieve all the same."""

    found: FileInfo | UsageError
    span: Span


class Names:
    """The files and folders of one version of a dataset."""

    def __init__(self, version: Version) -> None:
        self.version = version

    def find(self, names: Iterable[Name]) -> list[Entry | UsageError]:
        """In one round trip, or none once the index is here. Repeats keep their place."""
        typed = [_as_bytes(name) for name in names]
        find = self._finder([each for name in typed for each in spelling.candidates(name)])
        return [self._explained(name, spelling.resolve(name, find)) for name in typed]

    def _finder(self, names: list[bytes]) -> Callable[[bytes, Kind], Match]:
        version = self.version
        if version.summary and not version.tables.is_whole("index"):
            keys = b"".join(sha256(name).digest() for name in names)
            count = version.summary.trees[NAMES].base.messages
            numbers = directory.page_of(keys, version.manifest.id, count).tolist()
            if (pages := version.pages_of_names(numbers)) is not None:
                return directory.in_pages(names, pages)
        return self._in_index

    @cached_property
    def _in_index(self) -> Callable[[bytes, Kind], Match]:
        return spelling.in_index(self.version.tables.index)

    def _explained(self, name: bytes, match: Match) -> Entry | UsageError:
        if match == SEVERAL:
            return UsageError(f"several files look like {_shown(name)}; give its exact bytes")
        return match if isinstance(match, FileInfo | FolderInfo) else _missing("file", name)

    def file(self, name: Name) -> FileInfo | UsageError:
        (found,) = self.find([name])
        return _missing("file", _as_bytes(name)) if isinstance(found, FolderInfo) else found

    def folder(self, name: Name) -> bytes:
        """Its name as the index has it."""
        stored = _as_bytes(name).removesuffix(b"/")
        if not self.version.tables.index.below(stored):
            raise _missing("folder", stored)
        return stored

    def target(self, name: Name, size_class: bool) -> Target:
        """As long as the largest file, or as the next power of two if that is shorter.

        A name that is no file takes the class of a file drawn at random.
        """
        (largest, counts), found = self._sizes, self.file(name)
        ends = list(accumulate(counts))
        drawn = bisect_right(ends, secrets.randbelow(ends[-1]))
        file = found if isinstance(found, FileInfo) else FileInfo("", 0, 0)
        power = size_power(file.size) if file is found else drawn
        disguise = min(largest, 1 << power) if size_class else largest
        return Target(found, self.version.geometry.byte_range(file.offset, file.size, disguise))

    @cached_property
    def _sizes(self) -> tuple[int, list[int]]:
        """The largest file's size, and how many files there are up to each power of two."""
        if summary := self.version.summary:
            return summary.largest_file, list(summary.files_by_power)
        index = self.version.tables.index
        return index.largest, count_by_power(index)

    @cached_property
    def size_classes(self) -> dict[int, int]:
        """Powers of two that give one block length are one class: no server can tell them apart."""
        (largest, counts), classes = self._sizes, dict[int, tuple[int, int]]()
        for power, files in enumerate(counts):
            if files:
                length = self.version.geometry.block_length_for(size := min(largest, 1 << power))
                classes[length] = size, files + classes.get(length, (0, 0))[1]
        return dict(classes.values())


def _as_bytes(name: Name) -> bytes:
    path = name.as_posix() if isinstance(name, PurePath) else os.fspath(name)
    stored = path if isinstance(path, bytes) else name_to_bytes(path)
    return stored.removeprefix(b"./").removeprefix(b"/")


def _shown(name: bytes) -> str:
    return f"'{printable(name_to_text(name))}'"


def _missing(kind: str, name: bytes) -> NoSuchFileError:
    return NoSuchFileError(f"the dataset has no {kind} {_shown(name)}; `pcbr ls` lists them")
