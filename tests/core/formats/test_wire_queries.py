"""Queries on the wire: their bytes, and every check that stands between them and a kernel."""

import numpy as np
import pytest
from support.schemes import reference
from support.schemes.in_memory import received, seeded

from pcbr.core.errors import MalformedError
from pcbr.core.formats import framing, wire
from pcbr.core.query import SelectionQuery, SparseQuery
from pcbr.core.schemes.capacity import Capacity
from pcbr.v1 import pcbr_pb2 as pb

MESSAGES = 3


def sparse(numbers=(0, 5, 1), ends=(2, 3), subpackets=2, width=4, **raw):
    fields = {
        "number_bytes": width,
        "numbers": b"".join(number.to_bytes(width, "little") for number in numbers),
        "row_ends": b"".join(end.to_bytes(4, "little") for end in ends),
    }
    return pb.Query(subpackets=subpackets, sparse=pb.Sparse(**fields | raw))


def selection(digits=b"\x12", block_length=2, subpackets=2):
    matrix = pb.Selection(block_length=block_length, digits=digits)
    return pb.Query(subpackets=subpackets, selection=matrix)


def request(*queries):
    return pb.RetrieveRequest(queries=queries).SerializeToString()


def test_the_bytes_of_a_request():
    queries = [
        SparseQuery(2, np.array([0, 2, 3]), np.array([0, 5, 1])),
        SelectionQuery(2, 2, 0, 2, reference.pack([2, 0, 1], 2)),
    ]
    encoded = wire.encode_dataset_id("ab" * 32)
    encoded += b"".join(wire.encode_query(query, MESSAGES) for query in queries)
    assert pb.RetrieveRequest.FromString(encoded) == pb.RetrieveRequest(
        dataset_id=b"\xab" * 32, queries=[sparse(), selection()]
    )
    parsed = wire.Request(encoded)
    assert parsed.dataset_id == "ab" * 32
    assert [reference.matrix(query, MESSAGES) for query in parsed.queries(MESSAGES)] == [
        [((0, 0), (2, 1)), ((0, 1),)],
        [((0, 1), (2, 0)), ()],
    ]


@pytest.mark.parametrize(("messages", "width"), [(1 << 16, 4), ((1 << 16) + 1, 8), (1 << 24, 8)])
def test_numbers_widen_when_the_last_subpacket_needs_it(messages, width):
    last = (messages << 16) - 1
    for number in 0, last:  # the width must not follow the numbers, which are secret
        query = SparseQuery(1 << 16, np.array([0, 1]), np.array([number]))
        expected = request(sparse([number], [1], 1 << 16, width))
        assert wire.encode_query(query, messages) == expected
        decoded = received(query, messages)
        assert decoded.numbers.tolist() == [number]
        assert decoded.numbers.dtype == decoded.bounds.dtype == np.int64


def test_capacity_names_subpackets_beyond_32_bits():
    scheme = Capacity(16, 1 << 21, 1, (1 << 21) // 3 + 1)
    assert scheme.upload_bytes == 8 * (1 << 21) * 4096 + 4 * 16 * scheme.rows
    query = next(scheme.query_sets(0, seeded())).queries[0]
    numbers = received(query, scheme.messages).numbers
    assert numbers.max() > 1 << 32
    assert np.array_equal(numbers, query.numbers)
    assert set((numbers // 4096 // scheme.block_length).tolist()) == {0, 1, 2}


EDGES = {
    "every subpacket": (sparse(range(6), [6]), 1),
    "a number in several rows": (sparse([5, 5, 5], [1, 2, 3]), 3),
    "wide numbers that need not be": (sparse(width=8), 2),
    "one subpacket a message": (sparse([2], [1], subpackets=1), 1),
    "nothing selected": (selection(b"\0", block_length=3), 3),
    "the largest digits": (selection(b"\xff\x0f", block_length=1, subpackets=15), 1),
    "a digit across two bytes": (selection(b"\x00\x01", subpackets=4), 2),
}


@pytest.mark.parametrize(("query", "rows"), EDGES.values(), ids=EDGES)
def test_a_query_at_the_edge_is_accepted(query, rows):
    assert [decoded.rows for decoded in wire.Request(request(query)).queries(MESSAGES)] == [rows]


BAD = {
    "no matrix": (pb.Query(subpackets=1), "no matrix"),
    "selection, L = 0": (selection(subpackets=0), "subpackets must be from 1 to 15"),
    "selection, L = 16": (selection(b"\0\0", subpackets=16), "subpackets must be from 1 to 15"),
    "D = 0": (selection(block_length=0), "block_length must be from 1 to 3"),
    "D > K": (selection(block_length=4), "block_length must be from 1 to 3"),
    "too few digits": (selection(b""), "must be 1 bytes, not 0"),
    "too many digits": (selection(b"\0\0"), "must be 1 bytes, not 2"),
    "the lowest spare bit": (selection(b"\x40"), "spare bits"),
    "the highest spare bit": (selection(b"\x80"), "spare bits"),
    "first digit > L": (selection(b"\x03"), "digit is above 2"),
    "last digit > L": (selection(b"\x40\x01", subpackets=4), "digit is above 4"),
    "sparse, L = 0": (sparse(subpackets=0), "subpackets must be from 1 to 65536"),
    "sparse, L too large": (sparse(subpackets=65537), "subpackets must be from 1 to 65536"),
    "no width": (sparse(number_bytes=0), "4 or 8"),
    "narrow numbers": (sparse(width=2), "4 or 8"),
    "part of a number": (sparse(number_bytes=8), "whole integers"),
    "part of a row end": (sparse(row_ends=b"\3\0\0"), "whole integers"),
    "no rows": (sparse([], []), "non-empty"),
    "more than K * L numbers": (sparse([0] * 7, range(1, 8)), "more than the dataset's 6"),
    "no numbers": (sparse([], [0]), "row_ends must ascend"),
    "an empty first row": (sparse(ends=[0, 2, 3]), "row_ends must ascend"),
    "an empty row": (sparse(ends=[2, 2, 3]), "row_ends must ascend"),
    "descending row ends": (sparse(ends=[2, 1, 3]), "row_ends must ascend"),
    "numbers after the last row": (sparse(ends=[2]), "row_ends must ascend"),
    "a row past the numbers": (sparse(ends=[2, 4]), "row_ends must ascend"),
    "a number too large": (sparse([0, 6, 1]), "not below 6"),
    "a number that would be negative": (sparse([1 << 63], [1], width=8), "not below 6"),
    "a descending row": (sparse([5, 0, 1]), "not strictly ascending"),
    "a number twice in a row": (sparse([0, 1, 1], [1, 3]), "not strictly ascending"),
}


@pytest.mark.parametrize(("query", "complaint"), BAD.values(), ids=BAD)
def test_a_bad_query_is_refused_by_its_number(query, complaint):
    parsed = wire.Request(request(selection(), query))
    with pytest.raises(MalformedError, match=f"^query 1: .*{complaint}"):
        parsed.queries(MESSAGES)


def test_the_most_queries():
    encoded = wire.encode_dataset_id("ab" * 32) + request(selection()) * wire.MAX_QUERIES
    assert len(wire.Request(encoded).queries(MESSAGES)) == wire.MAX_QUERIES


@pytest.mark.parametrize("count", [0, wire.MAX_QUERIES + 1])
def test_too_few_or_too_many_queries(count):
    with pytest.raises(MalformedError, match="1 to 1024 queries"):
        wire.Request(request(selection()) * count)


# Field 9 as a varint, 8 bytes, a string, 4 bytes and a group.
UNKNOWN = [
    b"\x48\xff\x01",
    b"\x49" + b"\x12\x7f" * 4,
    b"\x4a\x80\x01" + b"\xff" * 128,
    b"\x4d" + b"\x12\x7f" * 2,
    b"\x4b\x4c",
]
each_unknown = pytest.mark.parametrize("unknown", UNKNOWN, ids=lambda field: field[:1].hex())


@each_unknown
def test_unknown_fields_are_skipped(unknown):
    assert len(wire.Request(unknown + request(sparse()) + unknown).queries(MESSAGES)) == 1


@each_unknown
def test_a_flood_of_empty_queries_is_refused_before_it_is_parsed(monkeypatch, unknown):
    monkeypatch.setattr(wire.requests, "parse", lambda *_: pytest.fail("the flood was parsed"))
    with pytest.raises(MalformedError, match="1 to 1024 queries"):
        wire.Request(unknown + request(pb.Query()) * 100_000)


@pytest.mark.parametrize("garbage", [b"\x80", b"\xff" * 11, b"\x12", b"\x12\x05a", b"\x0f"])
def test_bytes_that_are_no_request(garbage):
    with pytest.raises(MalformedError, match="not a RetrieveRequest"):
        wire.Request(garbage)


def test_a_flood_of_matrices_in_one_query_is_refused_before_it_is_parsed(monkeypatch):
    monkeypatch.setattr(wire.requests, "parse", lambda *_: pytest.fail("the flood was parsed"))
    query = b"\x12\x00\x1a\x00" * 10_000
    with pytest.raises(MalformedError):
        wire.Request(framing.field_head(2, len(query)) + query)
