"""Finding files by the names that a person typed, and hiding which they are, if any."""

import hmac
import os
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from hashlib import sha256
from itertools import accumulate
from pathlib import PurePath
from typing import NamedTuple, TypeVar

from pcbr.client.files.suggestions import MissingError, shown
from pcbr.client.retrieval.version import Version
from pcbr.core.errors import NoSuchFileError, UsageError
from pcbr.core.formats import directory, spelling
from pcbr.core.formats.index import Entry, FileInfo, FolderInfo, name_to_bytes, name_to_text
from pcbr.core.formats.spelling import SEVERAL, Kind, Match
from pcbr.core.formats.summary import count_by_power, folder_disguise, size_power
from pcbr.core.formats.tree import NAMES
from pcbr.core.geometry import Span

Name = str | bytes | os.PathLike[str]
_T = TypeVar("_T")


class Target(NamedTuple):
    """What a name stands for and its block, or else why not, and a block to retrieve even so."""

    found: Entry | UsageError
    span: Span


def or_raise(found: _T | UsageError) -> _T:
    if isinstance(found, UsageError):
        raise copy(found)  # or a cycle through this frame would keep the caller's data
    return found


class Names:
    """The files and folders of one version of a dataset."""

    def __init__(self, version: Version, secret: bytes) -> None:
        self.version, self._secret = version, secret  # which draws a class for an absent name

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
            return UsageError(f"several files look like {shown(name)}; give its exact bytes")
        return match if isinstance(match, FileInfo | FolderInfo) else self._missing("file", name)

    def _missing(self, kind: str, name: bytes) -> NoSuchFileError:
        tables = self.version.tables
        return MissingError(kind, name, tables.index if "index" in vars(tables) else None)

    def file(self, name: Name) -> FileInfo | UsageError:
        (found,) = self.find([name])
        return _is_a_folder(found) if isinstance(found, FolderInfo) else found

    def folder(self, name: Name) -> bytes:
        """Its name as the index has it."""
        stored = _as_bytes(name).removesuffix(b"/")
        if not self.version.tables.index.below(stored):
            raise self._missing("folder", stored)
        return stored

    def targets(self, names: Sequence[Name], size_class: bool, folders: bool) -> list[Target]:
        """A file is as long as the largest, or as the next power of two if that is shorter.

        A folder's names need the index, which a slash asks for, but no look-up's result. What
        cannot be had takes the class of a file drawn at random, the same one each time, or with a
        slash that of a small folder.
        """
        tables, (largest, counts) = self.version.tables, self._sizes
        if folders and any(map(is_written_as_folder, names)):
            tables.request("index")
        ends, targets = list(accumulate(counts)), []
        for name, found in zip(names, self.find(names), strict=True):
            if isinstance(found, FolderInfo) and not (folders and tables.is_whole("index")):
                found = _is_a_folder(found)
            lot = hmac.digest(self._secret, spelling.canonical(_as_bytes(name)), "sha256")
            drawn = bisect_right(ends, int.from_bytes(lot) % ends[-1])
            entry = FileInfo("", 0, 0) if isinstance(found, UsageError) else found
            power = size_power(entry.size) if entry is found else drawn
            disguise = min(largest, 1 << power) if size_class else largest
            if isinstance(entry, FolderInfo) or (folders and is_written_as_folder(name)):
                disguise = folder_disguise(entry.size, largest)
            span = self.version.geometry.byte_range(entry.offset, entry.size, disguise)
            targets.append(Target(found, span))
        return targets

    def part(self, name: Name, offset: int, length: int | None, size_class: bool) -> Target:
        """A range of a file, as long as it was asked for, even past the file's end."""
        geometry = self.version.geometry
        geometry.byte_range(offset, length or 0)  # which refuses a bad one before any call
        ((found, whole),) = self.targets([name], size_class, folders=False)
        first, size = (0, 0) if isinstance(found, UsageError) else (found.offset, found.size)
        skipped = min(offset, size)
        if length is None:
            return Target(found, replace(whole, keep=whole.keep[skipped:]))
        return Target(
            found, geometry.byte_range(first + skipped, min(length, size - skipped), length)
        )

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


def is_written_as_folder(name: Name) -> bool:
    return _as_bytes(name)[-1:] in (b"/", b"")


def last_part(name: Name) -> str:
    return name_to_text(_as_bytes(name).rpartition(b"/")[2])


def _as_bytes(name: Name) -> bytes:
    path = name.as_posix() if isinstance(name, PurePath) else os.fspath(name)
    return spelling.relative(path if isinstance(path, bytes) else name_to_bytes(path))


def _is_a_folder(folder: FolderInfo) -> NoSuchFileError:
    name = name_to_bytes(folder.name)
    return NoSuchFileError(
        f"{shown(name)} is a folder; to get all of it, give {shown(name + b'/')} and a local "
        "folder to `pcbr get -o` or to `download`"
    )
