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

_HEAD = struct.Struct("<32sQII")  # the id, the largest file's size, pages of names, entries in each


def size_power(size: int) -> int:
    """A file of that size is in the class of 2 to this power."""
    return max(0, size - 1).bit_length()


def folder_disguise(size: int, largest_file: int) -> int:
    """A folder is retrieved as a range of this length."""
    return max(1 << size_power(size), largest_file)


def count_by_power(index: Index) -> list[int]:
    sizes = np.diff(np.frombuffer(index.offsets, np.uint64)).astype(np.int64)
    counts: list[int] = np.bincount(np.frexp(np.maximum(sizes - 1, 0))[1]).tolist()
    return counts


@dataclass(frozen=True)
class Summary:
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
        dataset_id, largest, pages, slots = _HEAD.unpack_from(stored)
        if dataset_id.hex() != manifest.id:
            raise MalformedError("the summary is of another dataset")
        if not (
            1 <= largest <= manifest.geometry.data_bytes
            and 1 <= pages <= MAX_MESSAGES
            and 1 <= slots <= directory.MAX_PAGE_ENTRIES
        ):
            raise MalformedError("the summary's sizes are beyond the limits")
        page_bytes = slots * directory.ENTRY.itemsize
        data = Tree(MESSAGES, manifest.geometry)
        names = Tree(NAMES, Geometry(pages * page_bytes, page_bytes))
        counts = struct.Struct(f"<{size_power(largest) + 1}I")
        tops = stored[_HEAD.size + counts.size :]
        if len(tops) != data.top_bytes + names.top_bytes:
            raise MalformedError("the summary has the wrong length")
        if not (by_power := counts.unpack_from(stored, _HEAD.size))[-1]:
            raise MalformedError("the summary's largest file is in no size class")
        return cls(
            f"{manifest.id}-{sha256(stored).hexdigest()}",
            largest,
            by_power,
            {MESSAGES: data, NAMES: names},
            {MESSAGES: tops[: data.top_bytes], NAMES: tops[data.top_bytes :]},
            stored,
        )


class Derived(NamedTuple):
    summary: Summary
    arrays: dict[int, Bytes]  # by number, one page to a row


def derive(manifest: Manifest, digests: bytes | memoryview, index: Index) -> Derived | None:
    """None if the names pass the limits of their table."""
    if (pages := directory.build(index, manifest.id)) is None:
        return None
    above_data, data_top = Tree(MESSAGES, manifest.geometry).build(digests)
    names = Tree(NAMES, Geometry(pages.size, pages.shape[1]))
    above_names, names_top = names.build(b"".join(message_digests(pages)))
    slots = pages.shape[1] // directory.ENTRY.itemsize
    head = _HEAD.pack(bytes.fromhex(manifest.id), index.largest, len(pages), slots)
    counts = np.array(count_by_power(index), "<u4").tobytes()
    summary = Summary.parse(head + counts + data_top + names_top, manifest)
    return Derived(summary, above_data | {NAMES: pages} | above_names)
