"""What a server derives from a dataset's tables, so that a client can do without them.

The summary is what a client must trust for that. The long id commits to it.
"""

import struct
from dataclasses import dataclass, field
from hashlib import sha256
from typing import NamedTuple

import numpy as np

from pcbr.core.errors import MalformedError
from pcbr.core.formats import directory
from pcbr.core.formats.index import Index
from pcbr.core.formats.manifest import Manifest
from pcbr.core.formats.tree import MESSAGES, NAMES, Tree
from pcbr.core.geometry import MAX_MESSAGES, Bytes, Geometry
from pcbr.core.verify import message_digests

# A stored summary is this head, the count of files in each size class, and the tops of both trees.
# The head has the id, the largest file's size, the count of name pages, and the entries in each.
_HEAD = struct.Struct("<32sQII")


def size_power(size: int) -> int:
    """Return a file's size class: the least p for which the size is at most 2^p."""
    return max(0, size - 1).bit_length()


def folder_disguise(size: int, largest_file: int) -> int:
    """Return the length of the range as which a folder of that size is retrieved."""
    return max(1 << size_power(size), largest_file)


def count_by_power(index: Index) -> list[int]:
    """Count the files in each size class, up to that of the largest file."""
    sizes = np.diff(np.frombuffer(index.offsets, np.uint64)).astype(np.int64)
    _, powers = np.frexp(np.maximum(sizes - 1, 0))  # `size_power` of all files at once
    counts: list[int] = np.bincount(powers).tolist()
    return counts


@dataclass(frozen=True)
class Summary:
    """A checked summary: the size classes of the files, and the trees over messages and names."""

    long_id: str
    largest_file: int
    files_by_power: tuple[int, ...]
    trees: dict[int, Tree]  # by array
    tops: dict[int, bytes] = field(repr=False)
    stored: bytes = field(repr=False)

    @classmethod
    def parse(cls, stored: bytes, manifest: Manifest) -> "Summary":
        if len(stored) < _HEAD.size:
            raise MalformedError("the summary is too short")
        dataset_id, largest_file, name_pages, page_entries = _HEAD.unpack_from(stored)
        if dataset_id.hex() != manifest.id:
            raise MalformedError("the summary is of another dataset")
        within_limits = (
            1 <= largest_file <= manifest.geometry.data_bytes
            and 1 <= name_pages <= MAX_MESSAGES
            and 1 <= page_entries <= directory.MAX_PAGE_ENTRIES
        )
        if not within_limits:
            raise MalformedError("the summary's sizes are beyond the limits")

        page_bytes = page_entries * directory.ENTRY.itemsize
        data_tree = Tree(MESSAGES, manifest.geometry)
        name_tree = Tree(NAMES, Geometry(name_pages * page_bytes, page_bytes))
        counts = struct.Struct(f"<{size_power(largest_file) + 1}I")
        tops = stored[_HEAD.size + counts.size :]
        if len(tops) != data_tree.top_bytes + name_tree.top_bytes:
            raise MalformedError("the summary has the wrong length")
        files_by_power = counts.unpack_from(stored, _HEAD.size)
        if files_by_power[-1] == 0:
            raise MalformedError("the summary's largest file is in no size class")
        return cls(
            long_id=f"{manifest.id}-{sha256(stored).hexdigest()}",
            largest_file=largest_file,
            files_by_power=files_by_power,
            trees={MESSAGES: data_tree, NAMES: name_tree},
            tops={MESSAGES: tops[: data_tree.top_bytes], NAMES: tops[data_tree.top_bytes :]},
            stored=stored,
        )


class Derived(NamedTuple):
    """A summary, and the arrays of proof pages and name pages that a server offers with it."""

    summary: Summary
    arrays: dict[int, Bytes]  # by number, one page to a row


def derive(manifest: Manifest, digests: bytes | memoryview, index: Index) -> Derived | None:
    """Build the name table, both trees and the summary, or None if the name table is too large."""
    name_table = directory.build(index, manifest.id)
    if name_table is None:
        return None
    name_pages, page_bytes = name_table.shape
    data_tree = Tree(MESSAGES, manifest.geometry)
    name_tree = Tree(NAMES, Geometry(name_table.size, page_bytes))
    data_levels, data_top = data_tree.build(digests)
    name_levels, name_top = name_tree.build(b"".join(message_digests(name_table)))

    page_entries = page_bytes // directory.ENTRY.itemsize
    head = _HEAD.pack(bytes.fromhex(manifest.id), index.largest, name_pages, page_entries)
    counts = np.array(count_by_power(index), "<u4").tobytes()
    summary = Summary.parse(head + counts + data_top + name_top, manifest)
    return Derived(summary, data_levels | {NAMES: name_table} | name_levels)
