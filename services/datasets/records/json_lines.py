"""Reads a table that has one JSON object on each line. Numbers keep their spelling."""

import json
from collections.abc import Iterator
from typing import Any

from pcbr.services.datasets.records.rows import Column, Row, Table, position_of, shown
from pcbr.services.datasets.records.text import LineError, Lines


class _Number(str):
    """A JSON number as it was written, since `1.10` must not become `1.1`."""


_DECODER = json.JSONDecoder(parse_int=_Number, parse_float=_Number, parse_constant=_Number)


def read_json_lines(lines: Lines, key: Column, value: Column) -> Table:
    """Read a file as JSON Lines. Its columns are the fields of its first object."""
    filled_lines = ((number, line) for number, line in enumerate(lines.sample, 1) if line.strip())
    number, first_line = next(filled_lines)
    names = list(_parse(number, first_line))
    key_name = names[position_of(key or 1, names)]
    others = [name for name in names if name != key_name]
    value_name = None
    if value is not None:
        value_name = names[position_of(value, names)]
    elif len(others) == 1:
        value_name = others[0]

    if value_name is not None:
        values = f"values in {shown(value_name)}"
    elif others:
        values = "the other fields as values"
    else:
        values = "no values"
    rows = _rows(lines, key_name, value_name, value_is_implied=value is None)
    return Table(f"JSON Lines, with keys in {shown(key_name)} and {values}", rows)


def to_json(value: Any) -> str:
    """The shortest JSON, with fields in order, so that their order in the file does not matter."""
    if isinstance(value, _Number):
        return str(value)
    if isinstance(value, dict):
        fields = (f"{to_json(name)}:{to_json(value[name])}" for name in sorted(value))
        return "{" + ",".join(fields) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(to_json, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def _rows(
    lines: Lines, key_name: str, value_name: str | None, value_is_implied: bool
) -> Iterator[Row]:
    """Yield the rows. Without a `value_name`, a row's value is all its other fields, as JSON.

    `value_is_implied` says that the user named no value, so no line may have a third field.
    """
    for number, line in enumerate(lines.after(0), 1):
        if not line.strip():
            continue
        fields = _parse(number, line)
        key = fields.pop(key_name, None)
        if not isinstance(key, str):
            raise LineError(number, f"{shown(key_name)} is missing, or is no text or number")
        if value_name is None:
            other_fields = _as_text(number, fields) if fields else ""
            yield number, key, other_fields
        elif value_name not in fields:
            raise LineError(number, f"it has no {shown(value_name)}; give every line that field")
        elif value_is_implied and len(fields) > 1:
            raise LineError(
                number, "it has more fields than the first line; choose one with --value"
            )
        else:
            yield number, key, _as_text(number, fields[value_name])


def _as_text(number: int, value: Any) -> str:
    try:
        return value if isinstance(value, str) else to_json(value)
    except RecursionError:
        raise LineError(number, "its value is nested too deeply") from None


def _parse(number: int, line: str) -> dict[str, Any]:
    try:
        fields = _DECODER.decode(line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict) or not fields:
        raise LineError(
            number, "it is no JSON object with fields; put one whole object on each line"
        )
    return fields
