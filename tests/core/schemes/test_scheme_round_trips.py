"""Every scheme returns the exact bytes through the wire encoding, at exactly its stated cost."""

from fractions import Fraction
from itertools import cycle

import numpy as np
import pytest
from support.schemes import reference
from support.schemes.in_memory import answers, blocks, dataset, expected_block, seeded, starts

from pcbr.core.formats import wire
from pcbr.core.query import answer_bytes
from pcbr.core.schemes import capacity
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.selection import Compact, Shares
from pcbr.v1 import pcbr_pb2 as pb

each_scheme = pytest.mark.parametrize("kind", [Capacity, Compact, Shares])


def array_bytes(query, messages):
    (sent,) = pb.RetrieveRequest.FromString(wire.encode_query(query, messages)).queries
    return len(sent.selection.digits) + len(sent.sparse.numbers) + len(sent.sparse.row_ends)


def check_retrieval(scheme, start, chunk=None):
    """Retrieve, decoding `chunk` columns at a time. Returns the bytes downloaded."""
    data, columns, decoded, up, down = dataset(scheme), [], [], 0, 0
    for query_set in scheme.query_sets(start, seeded(start)):
        replies = answers(query_set, data)
        assert len(replies) == scheme.servers
        for query, reply in zip(query_set.queries, replies, strict=True):
            assert reply.size == answer_bytes(query, scheme.message_bytes)
            reply.flags.writeable = False  # as it is when it comes from the network
            up, down = up + array_bytes(query, scheme.messages), down + reply.size
        size = chunk or len(query_set.columns)
        for first in range(0, len(query_set.columns), size):
            decoded.append(
                query_set.decode(first, [reply[first : first + size] for reply in replies])
            )
        columns += query_set.columns
    assert columns == list(range(scheme.block_length))
    expected = expected_block(scheme, data, start)
    assert np.array_equal(np.concatenate(decoded), expected), (scheme, start)
    assert (up, down) == (scheme.upload_bytes, scheme.download_bytes), scheme
    return down


@pytest.mark.parametrize("servers", range(2, 17))
def test_capacity_downloads_exactly_at_the_papers_rate(servers):
    for messages, count in blocks(7 if servers <= 3 else 4 if servers <= 6 else 3):
        subpackets = servers ** -(-messages // count)
        if subpackets <= 256:
            scheme = Capacity(servers, messages, 2 * subpackets, count)
            rate = reference.rate(servers, messages, count)
            assert (scheme.subpackets, scheme.rate) == (subpackets, float(rate))
            for start in starts(scheme):
                down = check_retrieval(scheme, start)
                assert Fraction(count * scheme.message_bytes, down) == rate


@pytest.mark.parametrize("servers", range(2, 17))
@pytest.mark.parametrize("kind", [Compact, Shares])
def test_selections_download_at_their_stated_rate(kind, servers):
    subpackets = servers - 1 if kind is Compact else 1
    for messages, count in [*blocks(7 if servers <= 3 else 3), (11, 3), (17, 10)]:
        scheme = kind(servers, messages, 2 * subpackets, count)
        for start in starts(scheme):
            down = check_retrieval(scheme, start)
            assert Fraction(count * scheme.message_bytes, down) == Fraction(subpackets, servers)


@each_scheme
@pytest.mark.parametrize("servers", [2, 3, 5])
def test_awkward_sizes(kind, servers):
    shapes = [(1, 1), (2, 1), (2, 2), (3, 1), (5, 2), (7, 6), (13, 5), (31, 17)]
    for messages, count in shapes:
        for message_bytes, start in zip((1, 3, 7, 33, 127), cycle([0, messages - count])):
            assert check_retrieval(kind(servers, messages, message_bytes, count), start)


@each_scheme
@pytest.mark.parametrize("chunk", [1, 2, 3])
def test_decoding_a_few_columns_at_a_time(kind, chunk):
    for scheme in kind(2, 18, 11, 7), kind(3, 11, 11, 7):
        for start in starts(scheme):
            check_retrieval(scheme, start, chunk)


@pytest.mark.parametrize("step_numbers", [1, 25, 40])
def test_capacity_in_several_steps(monkeypatch, step_numbers):
    monkeypatch.setattr(capacity, "_QUERY_SET_NUMBERS", step_numbers)
    scheme = Capacity(2, 23, 11, 9)
    assert len(list(scheme.query_sets(0, seeded()))) > 2
    for start in starts(scheme):
        check_retrieval(scheme, start, chunk=2)


def test_capacity_cuts_a_large_block_into_bounded_steps():
    scheme = Capacity(2, 50_000, 4, 20_000)
    sizes = [len(query_set.queries[0].numbers) for query_set in scheme.query_sets(12_345, seeded())]
    assert max(sizes) <= 1 << 16
    assert sum(sizes) == 50_000 * 8 // 2


def test_capacity_at_its_limit():
    """Too many terms for the oracle's loop, but with one byte a subpacket a row is one XOR."""
    scheme = Capacity(2, 16, 1 << 16, 1)
    data = dataset(scheme)
    (query_set,) = scheme.query_sets(9, seeded())
    assert [len(query.numbers) for query in query_set.queries] == [1 << 19] * 2
    sums = [np.bitwise_xor.reduceat(data.flat[q.numbers], q.bounds[:-1]) for q in query_set.queries]
    assert np.array_equal(
        query_set.decode(0, [rows.reshape(1, -1, 1) for rows in sums]), data[9:10]
    )


@each_scheme
def test_the_parts_of_a_query_give_the_parts_of_its_answer(kind):
    scheme = kind(3, 8, 10, 4)
    data = dataset(scheme)
    query = next(scheme.query_sets(1, seeded())).queries[0]
    whole = reference.answer(query, data)
    for first in range(query.rows):
        rest = query.part(first, query.rows - first)
        assert np.array_equal(reference.answer(rest, data), whole[first:])
        last = rest.part(rest.rows - 1, 1)
        assert np.array_equal(reference.answer(last, data), whole[-1:])
