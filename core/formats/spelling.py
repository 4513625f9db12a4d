"""What a typed name stands for: a file, a folder, or else the only file that is spelt the same."""

import re
from collections.abc import Callable
from enum import IntEnum
from typing import Final, Literal

from pcbr.core import unicode14
from pcbr.core.formats.index import Entry, Index, name_to_bytes, name_to_text
from pcbr.core.text import printable

SEVERAL: Final = -1
_PRINTABLE_ASCII = bytes(range(32, 127))

Match = Entry | Literal[-1] | None


class Kind(IntEnum):
    FILE = 1
    FOLDER = 2
    COMPOSED = 3  # a file, under its name in NFC: macOS and Linux store accents differently
    PRINTED = 4  # a file, under its name as `pcbr ls` shows it


def _normalised(form: Literal["NFC", "NFD"]) -> Callable[[bytes], bytes]:
    return lambda name: name_to_bytes(unicode14.normalize(form, name_to_text(name)))


_SPELL: dict[Kind, Callable[[bytes], bytes]] = {
    Kind.COMPOSED: _normalised("NFC"),
    Kind.PRINTED: lambda name: name_to_bytes(printable(name_to_text(name))),
}
UNDO: dict[Kind, Callable[[bytes], bytes]] = {  # nearly always
    Kind.COMPOSED: _normalised("NFD"),
    Kind.PRINTED: lambda name: re.sub(rb"\\x([0-9a-f]{2})", lambda m: bytes([int(m[1], 16)]), name),
}


def relative(typed: bytes) -> bytes:
    return b"" if typed == b"." else typed.removeprefix(b"./").removeprefix(b"/")


def canonical(typed: bytes) -> bytes:
    """The same for all spellings that would find one file."""
    return _SPELL[Kind.COMPOSED](UNDO[Kind.PRINTED](typed))


def candidates(typed: bytes) -> list[bytes]:
    """The names to look up: always three, equal or not."""
    name = typed.removesuffix(b"/")
    return [name, *(spell(name) for spell in _SPELL.values())]


def resolve(typed: bytes, find: Callable[[bytes, Kind], Match]) -> Match:
    """It takes the same steps for every name."""
    name, *others = candidates(typed)
    file, folder = find(name, Kind.FILE), find(name, Kind.FOLDER)
    matches = [file, folder]
    for kind, spelt in zip(_SPELL, others, strict=True):
        matches += find(spelt, kind), find(spelt, Kind.FILE)
    return folder if typed.endswith(b"/") else next(filter(None, matches), None)


def respelt(index: Index) -> dict[Kind, dict[bytes, int]]:
    """For each spelling, from each name that it has changed to the number of a file, or SEVERAL."""
    tables: dict[Kind, dict[bytes, int]] = {kind: {} for kind in _SPELL}
    if _is_plain(b"".join(index.names)):
        return tables
    for number, name in enumerate(index.names):
        if _is_plain(name):
            continue
        for kind, spelt in _other_spellings(name):
            table = tables[kind]
            is_taken = spelt in table or index.find(spelt)
            table[spelt] = SEVERAL if is_taken else number
    return tables


def _other_spellings(name: bytes) -> list[tuple[Kind, bytes]]:
    """The spellings that differ from the name. Most names are printable, and take a short cut."""
    text = name_to_text(name)
    composed = unicode14.compose_if_printable(text)
    if composed == text:
        return []
    if composed is not None:
        return [(Kind.COMPOSED, name_to_bytes(composed))]
    spellings = [(kind, spell(name)) for kind, spell in _SPELL.items()]
    return [(kind, spelt) for kind, spelt in spellings if spelt != name]


def in_index(index: Index) -> Callable[[bytes, Kind], Match]:
    tables = respelt(index)

    def find(name: bytes, kind: Kind) -> Match:
        if kind not in tables:
            return index.find(name) if kind == Kind.FILE else index.folder(name)
        if (number := tables[kind].get(name)) is None:
            return None
        return SEVERAL if number == SEVERAL else index[number]

    return find


def _is_plain(name: bytes) -> bool:
    return not name.translate(None, _PRINTABLE_ASCII)
