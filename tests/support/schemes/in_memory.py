"""A client and its servers joined in memory: the real schemes, the real encoding, the oracle."""

import random

import numpy as np
from hypothesis import HealthCheck, settings

from pcbr.core.formats import wire
from pcbr.core.schemes.randomness import Randomness
from support.schemes import reference


def seeded(seed=0):
    return Randomness(random.Random(seed).randbytes)


class Unpermuted(Randomness):
    """Leaves the paper's subpacket indices as they are."""

    def permutations(self, count, length):
        return np.tile(np.arange(length), (count, 1))


def dataset(scheme):
    shape = scheme.messages, scheme.message_bytes
    return np.random.default_rng(shape).integers(1, 256, shape, np.uint8)


def blocks(most_messages):
    """Every (K, D)."""
    return [(k, d) for k in range(1, most_messages + 1) for d in range(1, k + 1)]


def starts(scheme):
    return range(scheme.messages - scheme.block_length + 1)


def received(query, messages):
    """The query as a server has it, after the wire and its checks."""
    (query,) = wire.Request(wire.encode_query(query, messages)).queries(messages)
    return query


def symbols(scheme, start, randomness):
    """For each server, and each query that it gets, the subpackets of each row."""
    query_sets = list(scheme.query_sets(start, randomness))
    return [
        [reference.matrix(received(query, scheme.messages), scheme.messages) for query in queries]
        for queries in zip(*(query_set.queries for query_set in query_sets), strict=True)
    ]


def answers(query_set, data):
    """The servers' answers, in the shape that `step.decode` takes."""
    flat = [reference.answer(received(query, len(data)), data) for query in query_set.queries]
    return [answer.reshape(len(query_set.columns), -1, answer.shape[1]) for answer in flat]


def expected_block(scheme, data, start):
    """The block's messages in column order, each padded to whole subpackets."""
    count = scheme.block_length
    block = np.zeros((count, scheme.subpackets * scheme.subpacket_bytes), np.uint8)
    for message in range(start, start + count):
        block[message % count, : scheme.message_bytes] = data[message]
    return block


def examples(count):
    """Hypothesis settings that give the same verdict on every run and machine."""
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        suppress_health_check=[HealthCheck.too_slow],
    )
