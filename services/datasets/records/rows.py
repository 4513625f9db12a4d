"""What all formats of a table have in common: columns as the user names them, and rows."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pcbr.core.errors import UsageError
from pcbr.core.text import printable

WHOLE_LINE = 0  # as the key's column, it makes the file a plain list of keys

Column = str | int | None  # a name, a number from 1, or None for the default
Row = tuple[int, str, str]  # a line's number, its key and its value


class Table(NamedTuple):
    description: str  # how the file is being read, so that the user can see a wrong guess
    rows: Iterator[Row]


def parse_column(text: str | None) -> Column:
    """Read the text of --key or --value as a column's number or name."""
    if text is None:
        return None
    if not text.strip():
        raise UsageError("a column's name is empty; give its name, or its number from 1")
    if re.fullmatch(r"\s*[0-9]{1,9}\s*", text):
        return int(text)
    return text.strip()


def find_name(name: str, names: Sequence[str]) -> int | None:
    """The position of the only column of that name. An exact match wins over one in other case."""
    for fold in str, str.casefold:
        positions = [
            position for position, each in enumerate(names) if fold(each.strip()) == fold(name)
        ]
        if len(positions) > 1:
            raise UsageError(f"several columns are called {shown(name)}; rename all but one")
        if positions:
            return positions[0]
    return None


def position_of(column: str | int, names: Sequence[str]) -> int:
    """The position of a column, from 0, among those that a table has."""
    position = column - 1 if isinstance(column, int) else find_name(column, names)
    if position is None or not 0 <= position < len(names):
        listed = ", ".join(shown(name) for name in names[:20])
        raise UsageError(f"the table has no column {shown(str(column))}; it has {listed}")
    return position


def shown(text: str) -> str:
    return f"'{printable(text[:60])}'"
