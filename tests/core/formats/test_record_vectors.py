"""The parsers of tables against the `records` vectors, whose writer shares no code with them."""

import json
from pathlib import Path

import pytest

from pcbr.core.errors import DatasetError, UsageError
from pcbr.core.formats.records import Header, find_value
from pcbr.core.geometry import Geometry

VECTORS = json.loads((Path(__file__).parents[3] / "proto/vectors.json").read_text())["records"]
HEADER_ERRORS = {
    "no table": (UsageError, "no table"),
    "upgrade": (DatasetError, "upgrade"),
    "dataset": (DatasetError, "not valid"),
}


def each(key, label="name"):
    return pytest.mark.parametrize("case", VECTORS[key], ids=lambda case: case[label])


def as_json(value):
    return None if value is None else value.hex()


def value_in_block(case):
    block = bytes.fromhex(case["block"])
    return find_value(block, bytes.fromhex(case["tag"]), case["message_bytes"])


@each("tables")
def test_a_table_gives_its_header_places_and_values(case):
    table = bytes.fromhex(case["messages"])
    size = case["message_bytes"]
    header = Header.parse(table[:size], Geometry(len(table), size))
    salt = bytes.fromhex(case["salt"])
    counts = case["homes"], case["count"], case["records"]
    assert header == Header(size, *counts, salt, case["ignore_case"])
    assert header.encode() == table[:size]

    for due in case["look_ups"]:
        start, tag = header.locate(bytes.fromhex(due["key"]))
        assert (start, tag.hex()) == (1 + due["home"], due["tag"])
        block = table[start * size :][: header.block_length * size]
        assert as_json(find_value(block, tag, size)) == due["value"]


@each("blocks")
def test_a_block_gives_its_value(case):
    assert as_json(value_in_block(case)) == case["value"]


@each("bad_headers", "failure")
def test_a_bad_header_is_refused(case):
    message = bytes.fromhex(case["header"]).ljust(case["message_bytes"], b"\0")
    geometry = Geometry(case["data_bytes"], case["message_bytes"])
    error, words = HEADER_ERRORS[case["error"]]
    with pytest.raises(error, match=words):
        Header.parse(message, geometry)


@each("bad_blocks", "failure")
def test_a_bad_block_is_refused(case):
    with pytest.raises(DatasetError, match="not valid"):
        value_in_block(case)
