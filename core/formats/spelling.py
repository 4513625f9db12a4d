"""The other spellings under which a file is found, if no other file is spelt the same."""

import unicodedata
from collections.abc import Callable

from pcbr.core.formats.index import Index, name_to_bytes, name_to_text
from pcbr.core.text import printable

SEVERAL = -1

_SPELLINGS: list[Callable[[str], str]] = [
    lambda name: unicodedata.normalize("NFC", name),  # macOS and Linux store accents differently
    printable,  # as `pcbr ls` shows it
]


def spellings(name: bytes) -> list[bytes]:
    """The name in each spelling, in the order in which they are tried."""
    text = name_to_text(name)
    return [name_to_bytes(spell(text)) for spell in _SPELLINGS]


def respelt(index: Index) -> list[dict[bytes, int]]:
    """For each spelling, from each name that it has changed to the number of a file, or SEVERAL."""
    tables: list[dict[bytes, int]] = [{} for _ in _SPELLINGS]
    for number, name in enumerate(index.names):
        if name.isascii() and name.decode().isprintable():
            continue
        for table, spelt in zip(tables, spellings(name), strict=True):
            if spelt != name:
                table[spelt] = SEVERAL if spelt in table or index.find(spelt) else number
    return tables
