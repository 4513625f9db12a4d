"""The name table: a hash table of equal pages, from a name to its place in the dataset.

An entry's name page depends on the dataset id, which depends on all names. So nobody can choose
names that crowd one name page, to whose size all others are padded.
"""

from collections.abc import Callable, Sequence
from hashlib import sha256

import numpy as np
from numpy.typing import NDArray

from pcbr.core.formats.index import FileInfo, FolderInfo, Index, name_to_text
from pcbr.core.formats.spelling import SEVERAL, UNDO, Kind, Match, respelt
from pcbr.core.geometry import Bytes, Numbers, ceil_div
from pcbr.core.query import scaled, split_mix

# An entry's key is the SHA-256 of its name.
ENTRY = np.dtype(
    [("key", "V32"), ("offset", "<u8"), ("size", "<u8"), ("kind", "u1"), ("form", "u1")]
)
MAX_ENTRIES = 1 << 25  # over three for each file of the largest index
MAX_PAGE_ENTRIES = 1024

_MEAN_ENTRIES = 24  # in a name page; the fullest then has about twice as many

# An entry's form says how the file's own name follows from the name that was looked up.
_FORM_AS_GIVEN = 0  # it is the same, or cannot be worked out
_FORM_UNDONE = 1  # `UNDO` gives it
_FORM_SEVERAL = 2  # several files have this spelling, so the entry stands for none


_Value = tuple[int, int, int, int]  # an entry's fields after its key, for NumPy to convert in bulk


def page_of(keys: bytes, dataset_id: str, pages: int) -> Numbers:
    """Return the name page of each key. `keys` holds the names' SHA-256s, back to back."""
    words = np.frombuffer(keys, "<u8").reshape(-1, 4)
    salt = np.frombuffer(bytes.fromhex(dataset_id), "<u8")[0]
    mixed = np.full(len(words), salt)
    for column in words.T:
        mixed = split_mix(mixed ^ column)
    return scaled(mixed, pages)


def build(index: Index, dataset_id: str) -> Bytes | None:
    """Build the name table, with one name page to a row. Return None if it passes the limits."""
    folders = index.folders(MAX_ENTRIES - len(index))
    if not folders:
        return None
    spellings, spelling_values = _spelling_entries(index)
    names = [*index.names, *folders, *spellings]
    keys = b"".join([sha256(name).digest() for name in names])
    entries = np.zeros(len(names), ENTRY)
    entries["key"] = np.frombuffer(keys, "V32")

    files = entries[: len(index)]
    offsets = np.frombuffer(index.offsets, np.uint64)
    files["offset"] = offsets[:-1]
    files["size"] = np.diff(offsets)
    files["kind"] = Kind.FILE

    others = entries[len(index) :]
    values = np.array(_folder_values(index, folders) + spelling_values, np.uint64)
    for field, column in zip(("offset", "size", "kind", "form"), values.T, strict=True):
        others[field] = column

    pages = ceil_div(len(entries), _MEAN_ENTRIES)
    page_of_entry = page_of(keys, dataset_id, pages)
    return _fill_pages(entries.view(f"V{ENTRY.itemsize}"), page_of_entry, pages)


def _folder_values(index: Index, folders: list[bytes]) -> list[_Value]:
    found = map(index.folder, folders)
    return [(folder.offset, folder.size, Kind.FOLDER, _FORM_AS_GIVEN) for folder in found if folder]


def _spelling_entries(index: Index) -> tuple[list[bytes], list[_Value]]:
    """Return the other spellings of the files' names, and the value for each."""
    spellings = []
    values: list[_Value] = []
    for kind, file_numbers in respelt(index).items():
        for spelling, number in sorted(file_numbers.items()):
            spellings.append(spelling)
            if number == SEVERAL:
                values.append((0, 0, kind, _FORM_SEVERAL))
                continue
            file = index[number]
            can_be_undone = UNDO[kind](spelling) == index.names[number]
            form = _FORM_UNDONE if can_be_undone else _FORM_AS_GIVEN
            values.append((file.offset, file.size, kind, form))
    return spellings, values


def _fill_pages(entries: NDArray[np.void], page_of_entry: Numbers, pages: int) -> Bytes | None:
    """Put the entries into their name pages, in order, and pad each to the size of the fullest."""
    loads = np.bincount(page_of_entry, minlength=pages)
    slots = int(loads.max())
    if slots > MAX_PAGE_ENTRIES:
        return None
    # Sorting (page, entry number) as one integer keeps the order of the entries within a page.
    order = np.sort((page_of_entry << 32) | np.arange(len(entries)))
    sorted_pages = order >> 32
    entries_before_page = loads.cumsum() - loads
    slot_in_page = np.arange(len(entries)) - entries_before_page[sorted_pages]
    table = np.zeros(pages * slots, entries.dtype)
    table[sorted_pages * slots + slot_in_page] = entries[order & 0xFFFFFFFF]
    return table.view(np.uint8).reshape(pages, -1)


def in_pages(keys: Sequence[bytes], pages: Sequence[bytes]) -> Callable[[bytes, Kind], Match]:
    """Make the `find` of `spelling.resolve` for the names `keys`, from the name page of each."""
    entries_by_name = {}
    for name, page in zip(keys, pages, strict=True):
        entries = np.frombuffer(page, ENTRY)
        key = np.void(sha256(name).digest())
        entries_by_name[name] = entries[entries["key"] == key].tolist()

    def find(name: bytes, kind: Kind) -> Match:
        for _, offset, size, entry_kind, form in entries_by_name[name]:
            if entry_kind != kind:
                continue
            if form == _FORM_SEVERAL:
                return SEVERAL
            if kind == Kind.FOLDER:
                return FolderInfo(name_to_text(name), offset, size)
            if form == _FORM_UNDONE and kind in UNDO:
                name = UNDO[kind](name)
            return FileInfo(name_to_text(name), offset, size)
        return None

    return find
