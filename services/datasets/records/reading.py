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

_SPACED_KEY = "its key has spaces around it, which readers would have to type too; remove them"


def read_table(file: BinaryIO, key: Column, value: Column) -> Table:
    """Work out a file's format from its first lines. Its rows are read as they are asked for."""
    lines = Lines(file)
    filled_lines = [line.strip() for line in lines.sample if line.strip()]
    if not filled_lines:
        raise UsageError("the table is empty, or begins with hundreds of empty lines")
    first_line = filled_lines[0]
    if key == WHOLE_LINE:
        return _read_list(lines, value)
    if first_line.startswith("{"):
        if first_line == "{" or (len(filled_lines) == 1 and key is None):
            raise UsageError(
                "the table is a single JSON object; put each record on a line of its own, as "
                "`jq -c 'to_entries[]'` does for a map of keys to values"
            )
        return read_json_lines(lines, key, value)
    if first_line == "[" or first_line.startswith("[{"):
        raise UsageError(
            "the table is a JSON array; put one object on each line, as `jq -c .[]` does"
        )
    names = [column for column in (key, value) if isinstance(column, str)]
    if names:
        return _read_columns(lines, find_header(lines.sample, names), key, value)
    columns_are_given = key is not None or value is not None
    layout = find_separator(lines.sample, columns_are_given)
    if layout:
        return _read_columns(lines, layout, key, value)
    if key not in (None, 1):
        raise UsageError(f"the table has one column, so no column {key}; check its separators")
    if all(line.startswith('"') and line.endswith('"') for line in filled_lines):
        return _read_columns(lines, Layout(",", 0), key, value)  # a spreadsheet's single column
    return _read_list(lines, value)


def _read_list(lines: Lines, value: Column) -> Table:
    def rows() -> Iterator[Row]:
        for number, line in enumerate(lines.after(0), 1):
            key = line.strip()
            if not key:
                continue
            if key != line.removesuffix("\n"):
                raise LineError(number, _SPACED_KEY)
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
    names = _names_in(sample[0]) if has_header else _numbers_as_names(sample)
    key_position, value_positions = _choose_columns(names, key, value)

    values = "no values"
    if value_positions:
        values = "values in " + ", ".join(shown(names[each]) for each in value_positions[:20])
    header = "a header" if has_header else "no header"
    description = (
        f"columns separated by {shown(layout.separator)}, with {header}, keys in "
        f"{shown(names[key_position])} and {values}"
    )
    value_of = _value_getter(names, value_positions)
    return Table(description, _rows(lines, layout, names, has_header, key_position, value_of))


def _choose_columns(names: Sequence[str], key: Column, value: Column) -> tuple[int, list[int]]:
    """The position of the key, and those of the columns that make up the value."""
    named = [position for position, name in enumerate(names) if name]
    key_position = position_of(key, names) if key else named[0]
    if value is None:
        value_positions = [position for position in named if position != key_position]
    else:
        value_positions = [position_of(value, names)]
    if key_position in value_positions:
        raise UsageError("the keys and the values are one column; choose the keys with --key")
    if len({names[position] for position in value_positions}) < len(value_positions):
        raise UsageError("several columns have one name; rename all but one, or give --value")
    return key_position, value_positions


def _names_in(header: Sequence[str]) -> list[str]:
    return [name.strip() for name in header]


def _numbers_as_names(sample: Sequence[Sequence[str]]) -> list[str]:
    """Name the columns of a table without a header "1", "2" and so on.

    Spreadsheets add empty columns at the end. Past the second column, those get an empty name.
    """
    widths = [len(row) for row in sample]
    width = max(sorted(set(widths)), key=widths.count)  # the commonest, and of those the least
    rows = [row for row in sample if len(row) == width]
    used = width
    while used > 2 and not any(row[used - 1] for row in rows):
        used -= 1
    return [str(position + 1) if position < used else "" for position in range(width)]


def _value_getter(names: Sequence[str], positions: Sequence[int]) -> Callable[[list[str]], str]:
    """A function that gives a row's value. Several columns become one JSON object."""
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
            is_sound = key != "" and key == key.strip()
            if is_sound and unnamed:
                is_sound = not any(row[position] for position in unnamed)
            if is_sound:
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
        return f"the table has {width} columns, but it has {len(row)}; {advice}"
    if not key:
        return "its key is empty; give it one, or remove the line"
    if key != key.strip():
        return _SPACED_KEY
    return "it has a cell in a column without a name; name that column in a header"
