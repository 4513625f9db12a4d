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

_USUAL = "\t,;|"
_DECLARATION = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)  # as Excel reads it, on the first line
_HASH_AND_VALUE = re.compile(r"[0-9A-Fa-f]{8,}:[^:]*")


class Layout(NamedTuple):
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
    for skipped, line in enumerate(sample):
        fitting = []
        for separator in _declared(sample) or _USUAL + ":":
            header = Layout(separator, 0, has_spaces=True).sample_rows([line])
            if header and all(find_name(name, header[0]) is not None for name in names):
                fitting.append((len(header[0]), separator))
        if fitting:
            _, separator = max(fitting, key=lambda each: each[0])
            if len(fitting) == len(_USUAL) + 1:  # a single column, which any separator fits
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
    declared = _declared(sample)
    if declared:
        return _with_spaces(Layout(declared, 1), sample)
    fitting = [each for each in _USUAL if _splits_most_rows(Layout(each, 0), sample)]
    if len(fitting) > 1 and "\t" not in fitting:
        raise UsageError(
            f"the lines could be split at {' or at '.join(map(shown, fitting))}; say which in a "
            f"first line like sep={fitting[-1]}"
        )
    if fitting:
        return _with_spaces(Layout(fitting[0], 0), sample)
    # Addresses and times hold colons too, so by default only a hash's colon separates.
    filled = [line for line in sample if line.strip()]
    hash_lines = sum(bool(_HASH_AND_VALUE.fullmatch(line)) for line in filled)
    if columns_are_given and _splits_most_rows(Layout(":", 0), sample):
        return Layout(":", 0)
    return Layout(":", 0) if 2 * hash_lines >= len(filled) else None


def _declared(sample: Sequence[str]) -> str | None:
    declaration = _DECLARATION.fullmatch(sample[0])
    return declaration[1] if declaration and declaration[1] not in '" ' else None


def _splits_most_rows(layout: Layout, sample: Sequence[str]) -> bool:
    """Whether more than half the rows have one number of columns. The others are then errors."""
    widths = Counter(len(row) for row in layout.sample_rows(sample))
    return any(width > 1 and 2 * rows > widths.total() for width, rows in widths.items())


def _with_spaces(layout: Layout, sample: Sequence[str]) -> Layout:
    rows = layout.sample_rows(sample)
    later_cells = [cell for row in rows for cell in row[1:]]
    has_spaces = bool(later_cells) and all(cell.startswith(" ") for cell in later_cells)
    return layout._replace(has_spaces=has_spaces)
