"""What a typed name stands for: a file, a folder, or else the only file that is spelt the same."""

import re
from collections.abc import Callable
from enum import IntEnum
from typing import Final, Literal

from pcbr.core import unicode14
from pcbr.core.formats.index import Entry, Index, name_to_bytes, name_to_text
from pcbr.core.text import printable

SEVERAL: Final = -1  # in place of a file, when more than one has a spelling
_PRINTABLE_ASCII = bytes(range(32, 127))
_ESCAPED_BYTE = re.compile(rb"\\x([0-9a-f]{2})")

Match = Entry | Literal[-1] | None  # what a name stands for: one entry, SEVERAL, or nothing


class Kind(IntEnum):
    """The ways in which a name can stand for something."""

    FILE = 1
    FOLDER = 2
    COMPOSED = 3  # a file, under its name in NFC: macOS and Linux store accents differently
    PRINTED = 4  # a file, under its name as `pcbr ls` shows it


def _compose(name: bytes) -> bytes:
    return name_to_bytes(unicode14.normalize("NFC", name_to_text(name)))


def _decompose(name: bytes) -> bytes:
    return name_to_bytes(unicode14.normalize("NFD", name_to_text(name)))


def _escape(name: bytes) -> bytes:
    return name_to_bytes(printable(name_to_text(name)))


def _unescape(name: bytes) -> bytes:
    return _ESCAPED_BYTE.sub(lambda match: bytes([int(match[1], 16)]), name)


# `_SPELL` leads from a file's own name to another spelling. `UNDO` nearly always leads back.
_SPELL: dict[Kind, Callable[[bytes], bytes]] = {Kind.COMPOSED: _compose, Kind.PRINTED: _escape}
UNDO: dict[Kind, Callable[[bytes], bytes]] = {Kind.COMPOSED: _decompose, Kind.PRINTED: _unescape}


def relative(typed: bytes) -> bytes:
    """Drop a leading `./` or `/`. The root, `.`, becomes the empty name."""
    if typed == b".":
        return b""
    return typed.removeprefix(b"./").removeprefix(b"/")


def canonical(typed: bytes) -> bytes:
    """Return a spelling that is the same for all typed names that would find one file."""
    unescaped = _unescape(typed)
    is_as_printed = _escape(unescaped) == typed  # no other escape finds a file
    return _compose(unescaped if is_as_printed else typed)


def candidates(typed: bytes) -> list[bytes]:
    """List the names to look up for a typed one. There are always three, equal or not."""
    name = typed.removesuffix(b"/")
    return [name, *(spell(name) for spell in _SPELL.values())]


def resolve(typed: bytes, find: Callable[[bytes, Kind], Match]) -> Match:
    """Return what a typed name stands for. With a slash at its end, that can only be a folder.

    All look-ups are made before one is chosen, so that the work is the same for every name.
    """
    name, *spellings = candidates(typed)
    file = find(name, Kind.FILE)
    folder = find(name, Kind.FOLDER)
    matches = [file, folder]
    for kind, spelling in zip(_SPELL, spellings, strict=True):
        matches.append(find(spelling, kind))
        matches.append(find(spelling, Kind.FILE))
    if typed.endswith(b"/"):
        return folder
    return next(filter(None, matches), None)


def respelt(index: Index) -> dict[Kind, dict[bytes, int]]:
    """Collect the spellings that differ from the files' own names.

    For each kind, a spelling leads to the number of its file, or to SEVERAL.
    """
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
    """List the spellings that differ from the name. A printable name takes a short cut."""
    text = name_to_text(name)
    composed = unicode14.compose_if_printable(text)
    if composed == text:
        return []
    if composed is not None:
        return [(Kind.COMPOSED, name_to_bytes(composed))]
    spellings = [(kind, spell(name)) for kind, spell in _SPELL.items()]
    return [(kind, spelt) for kind, spelt in spellings if spelt != name]


def in_index(index: Index) -> Callable[[bytes, Kind], Match]:
    """Return a function that looks up a name of a given kind in the index, for `resolve` to call.

    It gives None if nothing matches, and SEVERAL if more than one file has that spelling.
    """
    tables = respelt(index)

    def find(name: bytes, kind: Kind) -> Match:
        if kind == Kind.FILE:
            return index.find(name)
        if kind == Kind.FOLDER:
            return index.folder(name)
        number = tables[kind].get(name)
        if number is None:
            return None
        if number == SEVERAL:
            return SEVERAL
        return index[number]

    return find


def _is_plain(name: bytes) -> bool:
    """Whether the name is all printable ASCII, and so has no other spelling."""
    return not name.translate(None, _PRINTABLE_ASCII)
