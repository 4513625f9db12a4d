"""Normalisation and printability as in Unicode 14, whichever later version Python has.

The spellings of names go into a dataset's summary, so all servers and clients must agree on them.
Unicode never changes the normal forms of text whose characters are all assigned. So Python's own
`normalize` serves, provided that it sees no character that was added after version 14.
"""

import re
import sys
import unicodedata
from collections.abc import Callable
from functools import cache
from typing import Literal

from pcbr.core.unicode14_tables import INVISIBLE, UNASSIGNED


def is_printable(text: str) -> bool:
    """What `str.isprintable` says on Python 3.11."""
    if text.isascii():
        return text.isprintable()
    return _unprintable_character().search(text) is None


def compose_if_printable(text: str) -> str | None:
    """The NFC of printable text, or None. It is quicker than the two steps apart."""
    if _unprintable_character().search(text):
        return None
    return unicodedata.normalize("NFC", text)


def replace_unprintable(text: str, replacement: Callable[[str], str]) -> str:
    """The text with each unprintable character replaced by what `replacement` makes of it."""
    return _unprintable_character().sub(lambda match: replacement(match[0]), text)


def normalize(form: Literal["NFC", "NFD"], text: str) -> str:
    """The normal form. An unassigned character stays, and nothing moves or combines across it."""
    if text.isascii():
        return text
    return _assigned_run().sub(lambda match: unicodedata.normalize(form, match[0]), text)


@cache
def _unprintable_character() -> re.Pattern[str]:
    return re.compile(f"[^{_all_but(INVISIBLE + UNASSIGNED)}]")


@cache
def _assigned_run() -> re.Pattern[str]:
    return re.compile(f"[{_all_but(UNASSIGNED)}]+")


def _all_but(table: str) -> str:
    """The inside of a character class that holds whatever the table does not.

    `re` finds a common character in a class at once, but tries hundreds of ranges before it gives
    up on one. So the classes list the characters that names usually have.
    """
    excluded = sorted(_parse_range(word) for word in table.split())
    parts = []
    start = 0
    for first, last in [*excluded, (sys.maxunicode + 1, sys.maxunicode + 1)]:
        if start < first:
            parts.append(f"{re.escape(chr(start))}-{re.escape(chr(first - 1))}")
        start = last + 1
    return "".join(parts)


def _parse_range(word: str) -> tuple[int, int]:
    first, _, last = word.partition("-")
    return int(first, 16), int(last or first, 16)
