"""Finds files by the names that a person typed, without showing the servers which they are."""

import os
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from hashlib import sha256
from pathlib import PurePath
from typing import NamedTuple, TypeVar

from pcbr.client.files.remembered_names import RememberedNames
from pcbr.client.files.stand_ins import Located, StandIns
from pcbr.client.files.suggestions import MissingError, shown
from pcbr.client.retrieval.retriever import Retriever
from pcbr.core.errors import NoSuchFileError, NotAFileError, UsageError
from pcbr.core.formats import directory, spelling
from pcbr.core.formats.index import Entry, FileInfo, FolderInfo, name_to_bytes, name_to_text
from pcbr.core.formats.spelling import SEVERAL, Kind, Match
from pcbr.core.formats.summary import folder_disguise, size_power
from pcbr.core.formats.tree import NAMES
from pcbr.core.geometry import Span

Name = str | bytes | os.PathLike[str]
_T = TypeVar("_T")


class Target(NamedTuple):
    """What a name stands for, or why it cannot be read, and the block to retrieve either way."""

    found: Entry | UsageError
    span: Span


def or_raise(found: _T | UsageError) -> _T:
    if isinstance(found, UsageError):
        raise copy(found)  # a cycle through the original would keep the caller's data
    return found


class Names:
    """The files and folders of one version of a dataset."""

    def __init__(self, retriever: Retriever, stand_ins: StandIns) -> None:
        self.retriever = retriever
        self._stand_ins = stand_ins
        self._remembered = RememberedNames()

    def find(self, names: Iterable[Name]) -> list[Entry | UsageError]:
        """What each name stands for. It takes one round trip, or none once the index is here.

        A repeated name is looked up again, so that the batch's size shows no repeats.
        """
        typed = [_as_bytes(name) for name in names]
        if not typed:
            return []
        spellings = [each for name in typed for each in spelling.candidates(name)]
        find = self._finder(spellings)
        return [self._explained(name, spelling.resolve(name, find)) for name in typed]

    def _finder(self, names: list[bytes]) -> Callable[[bytes, Kind], Match]:
        """A function that finds those names: in pages that this retrieves, or in the index."""
        retriever = self.retriever
        if retriever.summary and not retriever.tables.is_whole("index"):
            keys = b"".join(sha256(name).digest() for name in names)
            page_count = retriever.summary.trees[NAMES].base.messages
            page_numbers = directory.page_of(keys, retriever.manifest.id, page_count).tolist()
            pages = retriever.name_pages(page_numbers)
            if pages is not None:
                return directory.in_pages(names, pages)
        return retriever.tables.find_in_index

    def _explained(self, name: bytes, match: Match) -> Entry | UsageError:
        if isinstance(match, FileInfo | FolderInfo):
            return match
        if match == SEVERAL:
            return NoSuchFileError(f"several files look like {shown(name)}; give its exact bytes")
        return self._missing("file", name)

    def _missing(self, kind: str, name: bytes) -> NoSuchFileError:
        return MissingError(kind, name, self.retriever.tables.index_if_parsed)

    def find_and_remember(self, names: Sequence[Name]) -> list[Entry | UsageError]:
        """Call `find`, and remember the results for `recall`."""
        found = self.find(names)
        for name, entry in zip(names, found, strict=True):
            self._remembered.remember(_as_bytes(name), entry)
        return found

    def recall(self, name: Name) -> Entry | UsageError | None:
        """What a name stands for, if a windowed read has looked it up lately."""
        return self._remembered.recall(_as_bytes(name))

    def locate(self, name: Name, found: Entry | UsageError, largest_stand_in: int) -> Located:
        """The file to read for a name that has been looked up: its own, or else a stand-in.

        The stand-in has a size of its drawn size class, but at most `largest_stand_in`.
        """
        # The stand-in is drawn for every name, so that all take equally long.
        power = self._stand_ins.size_power(_as_bytes(name), self._files_by_power)
        size = self._stand_ins.size_in_class(_as_bytes(name), power, self.largest_file)
        stand_in = self._stand_in(name, min(size, largest_stand_in))
        if isinstance(found, FileInfo):
            return Located(found)
        if isinstance(found, FolderInfo):
            return Located(stand_in, _not_a_file(found))
        return Located(stand_in, copy(found))

    def _stand_in(self, name: Name, size: int) -> FileInfo:
        return self._stand_ins.file(_as_bytes(name), size, self.retriever.geometry.data_bytes)

    def folder(self, name: Name) -> bytes:
        """The folder's name as the index has it."""
        stored = _as_bytes(name).removesuffix(b"/")
        if not self.retriever.tables.index.below(stored):
            raise self._missing("folder", stored)
        return stored

    def targets(self, names: Sequence[Name], size_class: bool, folders: bool) -> list[Target]:
        """The block to retrieve for each name, long enough to disguise its size.

        Reading a folder needs the index. A name that ends in a slash asks for that download. The
        result of a look-up never does, since the download would give the result away.
        """
        if folders and any(map(is_written_as_folder, names)):
            self.retriever.tables.request("index")
        found = self.find(names)
        return [
            self._target(name, entry, size_class, folders)
            for name, entry in zip(names, found, strict=True)
        ]

    def _target(
        self, name: Name, found: Entry | UsageError, size_class: bool, folders: bool
    ) -> Target:
        may_read_folders = folders and self.retriever.tables.is_whole("index")
        if isinstance(found, FolderInfo) and not may_read_folders:
            found = _not_a_file(found)

        # The stand-in is drawn for every name, so that all take equally long.
        entry: Entry = self._stand_in(name, 0)
        power = self._stand_ins.size_power(_as_bytes(name), self._files_by_power)
        if not isinstance(found, UsageError):
            entry = found
            power = size_power(found.size)

        if isinstance(entry, FolderInfo) or (folders and is_written_as_folder(name)):
            disguise = folder_disguise(entry.size, self.largest_file)
        elif size_class:
            disguise = min(self.largest_file, 1 << power)
        else:
            disguise = self.largest_file
        return Target(found, self.retriever.geometry.byte_range(entry.offset, entry.size, disguise))

    def part(self, name: Name, offset: int, length: int | None, size_class: bool) -> Target:
        """The block for a range of a file. It is as long as was asked for, even past the end."""
        geometry = self.retriever.geometry
        geometry.byte_range(offset, length or 0)  # this refuses a bad range before any call
        if length is None:
            ((found, whole),) = self.targets([name], size_class, folders=False)
            return Target(found, replace(whole, keep=whole.keep[offset:]))
        file, error = self.locate(name, self.find([name])[0], largest_stand_in=0)
        # The block may lie past the file's end. If it stopped there, its region would show that.
        wanted = min(length, max(0, file.size - offset))
        return Target(error or file, geometry.byte_range(file.offset + offset, wanted, length))

    @property
    def largest_file(self) -> int:
        if self.retriever.summary:
            return self.retriever.summary.largest_file
        return self.retriever.tables.index.largest

    @property
    def _files_by_power(self) -> Sequence[int]:
        """For each power of two, how many files round up to it."""
        if self.retriever.summary:
            return self.retriever.summary.files_by_power
        return self.retriever.tables.files_by_power

    @cached_property
    def size_classes(self) -> dict[int, int]:
        """For each size class that holds files, its greatest size and how many files it holds.

        Powers of two that give one block length are one class, as no server can tell them apart.
        """
        greatest_size: dict[int, int] = {}  # both by block length
        file_count: dict[int, int] = {}
        for power, files in enumerate(self._files_by_power):
            if files:
                size = min(self.largest_file, 1 << power)
                block_length = self.retriever.geometry.block_length_for(size)
                greatest_size[block_length] = size
                file_count[block_length] = file_count.get(block_length, 0) + files
        return {greatest_size[length]: files for length, files in file_count.items()}


def is_written_as_folder(name: Name) -> bool:
    return _as_bytes(name)[-1:] in (b"/", b"")


def last_part(name: Name) -> str:
    return name_to_text(_as_bytes(name).rpartition(b"/")[2])


def _as_bytes(name: Name) -> bytes:
    path = name.as_posix() if isinstance(name, PurePath) else os.fspath(name)
    if isinstance(path, str):
        path = name_to_bytes(path)
    return spelling.relative(path)


def _not_a_file(folder: FolderInfo) -> NotAFileError:
    name = name_to_bytes(folder.name)
    error = NotAFileError(
        f"{shown(name)} is a folder; to get all of it, give {shown(name + b'/')} and a local "
        "folder to `pcbr get -o` or to `download`"
    )
    error.folder = folder.name
    return error
