"""Reads CSV, TSV, JSON Lines or a plain list as rows of a key and a value. Nothing is retyped."""

import csv
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import BinaryIO

from pcbr.core.errors import UsageError
from pcbr.core.formats.records import MAX_VALUE_BYTES
from pcbr.services.datasets.records.json_lines import read_json_lines, to_json
from pcbr.services.datasets.records.rows import WHOLE_LINE, Column, Row, Table, position_of, shown
from pcbr.services.datasets.records.separators import Layout, find_header, find_separator
from pcbr.services.datasets.records.text import LineError, Lines

_SPACES = "its key has spaces around it, which readers would have to type too; remove them"


def read_table(file: BinaryIO, key: Column, value: Column) -> Table:
    lines = Lines(file)
    first_line = next((line.strip() for line in lines.sample if line.strip()), None)
    if first_line is None:
        raise UsageError("the table is empty, or begins with hundreds of empty lines")
    if key == WHOLE_LINE:
        return _read_list(lines, value)
    if first_line.startswith("{"):
        return read_json_lines(lines, key, value)
    if first_line == "[" or first_line.startswith("[{"):
        raise UsageError(
            "the table is a JSON array; put one object on each line, as `jq -c .[]` does"
        )
    names = [column for column in (key, value) if isinstance(column, str)]
    if names:
        return _read_columns(lines, find_header(lines.sample, names), key, value)
    layout = find_separator(lines.sample, columns_are_given=(key, value) != (None, None))
    if layout:
        return _read_columns(lines, layout, key, value)
    if key not in (None, 1):
        raise UsageError(f"the table has one column, so no column {key}; check its separators")
    filled = [line.strip() for line in lines.sample if line.strip()]
    if all(line.startswith('"') and line.endswith('"') for line in filled):
        return _read_columns(lines, Layout(",", 0), key, value)  # a spreadsheet's single column
    return _read_list(lines, value)


def _read_list(lines: Lines, value: Column) -> Table:
    def rows() -> Iterator[Row]:
        for number, line in enumerate(lines.after(0), 1):
            key = line.strip()
            if key and key != line.removesuffix("\n"):
                raise LineError(number, _SPACES)
            if key:
                yield number, key, ""

    if value is not None:
        raise UsageError("a list of keys has no column for --value; check its separators")
    return Table("a list of keys, one on each line, with no values", rows())


def _read_columns(lines: Lines, layout: Layout, key: Column, value: Column) -> Table:
    csv.field_size_limit(2 * MAX_VALUE_BYTES)
    sample = layout.sample_rows(lines.sample)
    if not sample:
        raise LineError(layout.skipped_lines + 1, "the table has no rows, or a quote is not closed")
    has_header = isinstance(key, str) or isinstance(value, str)
    names = _names_in(sample[0]) if has_header else _numbered(sample)
    named = [position for position, name in enumerate(names) if name]
    key_position = position_of(key, names) if key else named[0]
    others = [position for position in named if position != key_position]
    if value is not None:
        others = [position_of(value, names)]
        if others == [key_position]:
            raise UsageError("the keys and the values are one column; choose the keys with --key")
    if len({names[position] for position in others}) < len(others):
        raise UsageError("several columns have one name; rename all but one, or give --value")

    values = f"values in {', '.join(shown(names[each]) for each in others[:20])}"
    description = (
        f"columns separated by {shown(layout.separator)}, with keys in "
        f"{shown(names[key_position])} and {values if others else 'no values'}"
    )
    value_of = _value_getter(names, others)
    return Table(description, _rows(lines, layout, names, has_header, key_position, value_of))


def _names_in(header: Sequence[str]) -> list[str]:
    return [name.strip() for name in header]


def _numbered(sample: Sequence[Sequence[str]]) -> list[str]:
    """A name for each column. Empty ones after the second, as spreadsheets add, get none."""
    widths = [len(row) for row in sample]
    width = max(sorted(set(widths)), key=widths.count)
    rows = [row for row in sample if len(row) == width]
    used = width
    while used > 2 and not any(row[used - 1] for row in rows):
        used -= 1
    return [str(position + 1) if position < used else "" for position in range(width)]


def _value_getter(names: Sequence[str], positions: Sequence[int]) -> Callable[[list[str]], str]:
    if not positions:
        return lambda row: ""
    if len(positions) == 1:
        return itemgetter(positions[0])
    return lambda row: to_json({names[position]: row[position] for position in positions})


def _rows(
    lines: Lines,
    layout: Layout,
    names: Sequence[str],
    has_header: bool,
    key_position: int,
    value_of: Callable[[list[str]], str],
) -> Iterator[Row]:
    reader = layout.reader(lines.after(layout.skipped_lines))
    unnamed = [position for position, name in enumerate(names) if not name]
    width = len(names)
    last_line = layout.skipped_lines  # of the row before, since a row may have several lines
    try:
        if has_header:
            next(reader)
            last_line += reader.line_num
        for row in reader:
            number = last_line + 1
            last_line = layout.skipped_lines + reader.line_num
            key = row[key_position] if len(row) == width else ""
            is_sound = key and key == key.strip()
            if is_sound and not (unnamed and any(row[position] for position in unnamed)):
                yield number, key, value_of(row)
            elif "".join(row).strip():
                raise LineError(number, _problem_of(row, width, key, has_header))
    except csv.Error as error:
        raise LineError(last_line + 1, f"it is not valid CSV ({error}); check its quotes") from None


def _problem_of(row: Sequence[str], width: int, key: str, has_header: bool) -> str:
    if len(row) != width:
        advice = "quote a cell that holds the separator"
        if not has_header:
            advice += "; name the columns if it is a title, or give --key 0 if each line is one key"
        return f"it has {len(row)} columns where the table has {width}; {advice}"
    if not key:
        return "its key is empty; give it one, or remove the line"
    if key != key.strip():
        return _SPACES
    return "it has a cell in a column without a name; name that column in a header"
