"""A hash table of equal pages, from a name to its place in the dataset.

An entry's page depends on the dataset id, which depends on all names. So nobody can choose names
that crowd one page, to whose size all others are padded.
"""

from collections.abc import Callable, Sequence
from hashlib import sha256

import numpy as np
from numpy.typing import NDArray

from pcbr.core.formats.index import FileInfo, FolderInfo, Index, name_to_text
from pcbr.core.formats.spelling import SEVERAL, UNDO, Kind, Match, respelt
from pcbr.core.geometry import Bytes, Numbers, ceil_div
from pcbr.core.query import scaled, split_mix

ENTRY = np.dtype(
    [("key", "V32"), ("offset", "<u8"), ("size", "<u8"), ("kind", "u1"), ("form", "u1")]
)
MAX_ENTRIES = 1 << 25  # over three for each file of the largest index
MAX_PAGE_ENTRIES = 1024

_MEAN_ENTRIES = 24  # in a page; the fullest then has about twice as many
_OTHER, _UNDONE, _SEVERAL = range(3)  # forms: how a respelt file's own name follows from the key


def page_of(keys: bytes, dataset_id: str, pages: int) -> Numbers:
    """For names' SHA-256s, back to back."""
    words = np.frombuffer(keys, "<u8").reshape(-1, 4)
    mixed = np.full(len(words), np.frombuffer(bytes.fromhex(dataset_id), "<u8")[0])
    for column in words.T:
        mixed = split_mix(mixed ^ column)
    return scaled(mixed, pages)


def build(index: Index, dataset_id: str) -> Bytes | None:
    """One page to a row, or None past the limits."""
    if not (folders := index.folders(MAX_ENTRIES - len(index))):
        return None
    rows = [(f.offset, f.size, Kind.FOLDER, _OTHER) for f in map(index.folder, folders) if f]
    names = [*index.names, *folders]
    for kind, table in respelt(index).items():
        for spelt, number in sorted(table.items()):
            names.append(spelt)
            if number == SEVERAL:
                rows.append((0, 0, kind, _SEVERAL))
            else:
                form = _UNDONE if UNDO[kind](spelt) == index.names[number] else _OTHER
                rows.append((index[number].offset, index[number].size, kind, form))
    keys = b"".join([sha256(name).digest() for name in names])
    entries, offsets = np.zeros(len(names), ENTRY), np.frombuffer(index.offsets, np.uint64)
    entries["key"] = np.frombuffer(keys, "V32")
    files, rest = entries[: len(index)], entries[len(index) :]
    files["offset"], files["size"], files["kind"] = offsets[:-1], np.diff(offsets), Kind.FILE
    rest["offset"], rest["size"], rest["kind"], rest["form"] = np.array(rows, np.uint64).T
    pages = ceil_div(len(entries), _MEAN_ENTRIES)
    return _deal(entries.view(f"V{ENTRY.itemsize}"), page_of(keys, dataset_id, pages), pages)


def _deal(entries: NDArray[np.void], homes: Numbers, pages: int) -> Bytes | None:
    loads = np.bincount(homes, minlength=pages)
    if (slots := int(loads.max())) > MAX_PAGE_ENTRIES:
        return None
    order = np.sort(homes << 32 | np.arange(len(homes)))
    homes = order >> 32
    places = homes * slots + np.arange(len(homes)) - (loads.cumsum() - loads)[homes]
    table = np.zeros(pages * slots, entries.dtype)
    table[places] = entries[order & 0xFFFFFFFF]
    return table.view(np.uint8).reshape(pages, -1)


def in_pages(keys: Sequence[bytes], pages: Sequence[bytes]) -> Callable[[bytes, Kind], Match]:
    """What finds an entry of one of those names, in the page of each."""
    by_name = {}
    for name, page in zip(keys, pages, strict=True):
        entries = np.frombuffer(page, ENTRY)
        by_name[name] = entries[entries["key"] == np.void(sha256(name).digest())].tolist()

    def find(name: bytes, kind: Kind) -> Match:
        for _, offset, size, own_kind, form in by_name[name]:
            if own_kind == kind:
                if form == _SEVERAL:
                    return SEVERAL
                text = name_to_text(UNDO[kind](name) if form == _UNDONE and kind in UNDO else name)
                return (FolderInfo if kind == Kind.FOLDER else FileInfo)(text, offset, size)
        return None

    return find
