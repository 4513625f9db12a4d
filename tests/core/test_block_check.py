"""A server that corrupts its answer must learn nothing from whether the client accepts it."""

from collections import Counter, defaultdict
from functools import partial
from hashlib import sha256

import numpy as np
import pytest
from support.schemes.enumeration import Ideal, outcomes
from support.schemes.in_memory import answers, blocks, dataset, expected_block, seeded, starts

from pcbr.core.formats import wire
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.selection import Compact, Shares
from pcbr.core.verify import BlockCheck

SHORT_BY = 2  # the zeros that fill the last message


def short_dataset(scheme):
    data = dataset(scheme)
    data[-1, -SHORT_BY:] = 0
    return data, memoryview(b"".join(sha256(message).digest() for message in data))


def real_check(scheme, digests, start, decoded):
    check = BlockCheck(scheme.message_bytes)
    for chunk in decoded:
        check.add(chunk)
    return check.passes(digests[32 * start :][: 32 * scheme.block_length], start)


def without_the_padding_check(scheme, digests, start, decoded):
    trimmed = [chunk[:, : scheme.message_bytes] for chunk in decoded]
    return real_check(scheme, digests, start, trimmed)


def after_trimming_the_last_message(scheme, digests, start, decoded):
    block = np.concatenate(decoded)
    if start + scheme.block_length == scheme.messages:
        size = scheme.message_bytes
        block[(scheme.messages - 1) % scheme.block_length, size - SHORT_BY : size] = 0
    return real_check(scheme, digests, start, [block])


def corruptions(query_sets, data, server):
    """The decoded steps when all is well, and then with each byte of a server's answers changed."""
    replies = [answers(query_set, data) for query_set in query_sets]
    honest = [
        query_set.decode(0, reply) for query_set, reply in zip(query_sets, replies, strict=True)
    ]
    yield honest
    for number, (query_set, reply) in enumerate(zip(query_sets, replies, strict=True)):
        for position in range(reply[server].size):
            reply[server].flat[position] ^= 1
            yield [*honest[:number], query_set.decode(0, reply), *honest[number + 1 :]]
            reply[server].flat[position] ^= 1


def telling_queries(scheme, check=real_check):
    """For each server, how many of its queries let a corruption's verdict depend on the start."""
    data, digests = short_dataset(scheme)
    verdicts = defaultdict(lambda: {start: Counter() for start in starts(scheme)})

    def draw(start, choose):
        return list(scheme.query_sets(start, Ideal(choose)))

    for start in starts(scheme):
        for query_sets, probability in outcomes(partial(draw, start)):
            for server in range(scheme.servers):
                view = tuple(
                    wire.encode_query(s.queries[server], scheme.messages) for s in query_sets
                )
                honest, *corrupt = (
                    check(scheme, digests, start, decoded)
                    for decoded in corruptions(query_sets, data, server)
                )
                assert honest
                verdicts[server, view][start][tuple(corrupt)] += probability
    telling = Counter(
        server
        for (server, _), by_start in verdicts.items()
        if any(seen != by_start[0] for seen in by_start.values())
    )
    return [telling[server] for server in range(scheme.servers)]


@pytest.mark.parametrize(
    "scheme",
    [
        Capacity(2, 2, 3, 1),
        Compact(2, 4, 3, 2),
        Compact(3, 3, 5, 1),
        Compact(3, 3, 5, 2),
        Compact(4, 2, 4, 1),
        Shares(2, 4, 3, 2),
        Shares(3, 2, 3, 1),
    ],
    ids=repr,
)
def test_the_verdict_never_depends_on_the_block(scheme):
    assert telling_queries(scheme) == [0] * scheme.servers


def test_without_the_padding_check_it_does():
    assert telling_queries(Compact(3, 3, 5, 1), without_the_padding_check) == [18] * 3


def test_after_trimming_the_last_message_it_does():
    assert telling_queries(Shares(2, 3, 3, 1), after_trimming_the_last_message) == [8] * 2


def are_independent(vectors):
    """Gaussian elimination over GF(2), on integers as vectors of bits."""
    basis = []
    for vector in vectors:
        for known in basis:
            vector = min(vector, vector ^ known)
        basis.append(vector)
    return all(basis)


@pytest.mark.parametrize("kind", [Capacity, Compact, Shares])
@pytest.mark.parametrize("shape", [(2, 5, 11, 2), (3, 3, 5, 1), (3, 5, 11, 3), (4, 3, 2, 2)])
def test_one_server_can_change_nothing_unnoticed(kind, shape):
    """Decoding is linear, so if single errors have independent effects, no set of them cancels."""
    scheme = kind(*shape)
    data, digests = short_dataset(scheme)
    for start in starts(scheme):
        query_sets = list(scheme.query_sets(start, seeded(start)))
        for server in range(scheme.servers):
            honest, *corrupt = corruptions(query_sets, data, server)
            assert len(corrupt) == scheme.download_bytes // scheme.servers
            assert not any(real_check(scheme, digests, start, decoded) for decoded in corrupt)
            effects = [np.concatenate(decoded) ^ np.concatenate(honest) for decoded in corrupt]
            assert are_independent(int.from_bytes(effect.tobytes()) for effect in effects)


def test_only_the_whole_block_in_column_order_passes():
    for messages, count in blocks(6):
        scheme = Compact(3, messages, 5, count)
        data, digests = short_dataset(scheme)
        for start in starts(scheme):
            block = expected_block(scheme, data, start)
            rows = np.split(block, count)
            passing = [s for s in starts(scheme) if real_check(scheme, digests, s, rows)]
            assert passing == [start]
            assert not real_check(scheme, digests, start, rows[:-1])
            assert real_check(scheme, digests, start, rows[::-1]) == (count == 1)
            assert np.array_equal(BlockCheck(5).add(block), block[:, :5])
