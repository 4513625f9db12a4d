"""Works out from a table's first lines what separates its columns, and where it begins.

A wrong guess would give keys that nobody ever finds. So where two readings fit, this is an error.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from pcbr.core.errors import UsageError
from pcbr.services.datasets.records.rows import find_name, shown

if TYPE_CHECKING:
    from _csv import Reader

_USUAL_SEPARATORS = "\t,;|"
_HEADER_SEPARATORS = _USUAL_SEPARATORS + ":"
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # as Excel reads it, on the first line
_HASH_AND_VALUE = re.compile(r"[0-9A-Fa-f]{8,}:[^:]*")


class Layout(NamedTuple):
    """How to split a file's lines into rows and cells."""

    separator: str
    skipped_lines: int  # before the header, or else before the first row
    has_spaces: bool = False  # whether a space follows every separator, and so is part of it

    def reader(self, lines: Iterable[str]) -> "Reader":
        return csv.reader(
            lines, delimiter=self.separator, skipinitialspace=self.has_spaces, strict=True
        )

    def sample_rows(self, sample: Sequence[str]) -> list[list[str]]:
        """The rows that are not empty, as far as they can be parsed."""
        rows = []
        with suppress(csv.Error):  # the sample may end within quotes
            for row in self.reader(sample[self.skipped_lines :]):
                if "".join(row).strip():
                    rows.append(row)
        return rows


def find_header(sample: Sequence[str], names: Sequence[str]) -> Layout:
    """The layout of a table whose header has those names. Lines above the header are a title."""
    separators = _declared_separator(sample) or _HEADER_SEPARATORS
    for skipped, line in enumerate(sample):
        column_counts = {}  # for each separator under which this line has all the names
        for separator in separators:
            rows = Layout(separator, 0, has_spaces=True).sample_rows([line])
            if rows and all(find_name(name, rows[0]) is not None for name in names):
                column_counts[separator] = len(rows[0])
        if column_counts:
            separator = max(column_counts, key=column_counts.__getitem__)
            if len(column_counts) == len(_HEADER_SEPARATORS):  # all of them fit a single column
                separator = ","
            return _with_spaces(Layout(separator, skipped), sample[: skipped + 1])
    wanted = " and ".join(map(shown, names))
    first_line = next(line for line in sample if line.strip())
    raise UsageError(
        f"no header names {wanted}, and the table begins {shown(first_line.strip())}; check the "
        "name, or give the column's number"
    )


def find_separator(sample: Sequence[str], columns_are_given: bool) -> Layout | None:
    """The layout of a table without a header, or None for a plain list of keys."""
    declared = _declared_separator(sample)
    if declared:
        return _with_spaces(Layout(declared, 1), sample)
    fitting = [each for each in _USUAL_SEPARATORS if _splits_most_rows(Layout(each, 0), sample)]
    if len(fitting) > 1 and "\t" not in fitting:
        raise UsageError(
            f"the lines could be split at {' or at '.join(map(shown, fitting))}; say which in a "
            f"first line like sep={fitting[-1]}"
        )
    if fitting:
        return _with_spaces(Layout(fitting[0], 0), sample)
    by_colon = Layout(":", 0)
    if columns_are_given and _splits_most_rows(by_colon, sample):
        return by_colon
    # Addresses and times hold colons too, so by default only a hash's colon separates.
    filled_lines = [line for line in sample if line.strip()]
    hash_lines = [line for line in filled_lines if _HASH_AND_VALUE.fullmatch(line)]
    if 2 * len(hash_lines) >= len(filled_lines):
        return by_colon
    return None


def _declared_separator(sample: Sequence[str]) -> str | None:
    """The separator that a first line like `sep=;` names. A quote or a space cannot be one."""
    declaration = _DECLARATION.fullmatch(sample[0])
    if declaration and declaration[1] not in '" ':
        return declaration[1]
    return None


def _splits_most_rows(layout: Layout, sample: Sequence[str]) -> bool:
    """Whether more than half the rows have one number of columns. The others are then errors."""
    widths = Counter(len(row) for row in layout.sample_rows(sample))
    return any(width > 1 and 2 * rows > widths.total() for width, rows in widths.items())


def _with_spaces(layout: Layout, sample: Sequence[str]) -> Layout:
    """The layout, with `has_spaces` set if a space follows every separator in the sample."""
    rows = layout.sample_rows(sample)
    later_cells = [cell for row in rows for cell in row[1:]]
    has_spaces = bool(later_cells) and all(cell.startswith(" ") for cell in later_cells)
    return layout._replace(has_spaces=has_spaces)
