"""Batches as one set: right bytes, the same view for every set, and a verdict that ignores it."""

from collections import Counter, defaultdict
from functools import partial
from hashlib import sha256
from itertools import product

import numpy as np
import pytest
from support.schemes import reference
from support.schemes.enumeration import Ideal, distribution, outcomes
from support.schemes.in_memory import answers, dataset, received, seeded

from pcbr.core.geometry import Geometry
from pcbr.core.query import bucket_of
from pcbr.core.schemes import buckets as module
from pcbr.core.schemes.buckets import Bucketed
from pcbr.core.schemes.choice import batch_size, choose_buckets, choose_scheme
from pcbr.core.schemes.matching import match
from pcbr.core.schemes.selection import Compact, Shares
from pcbr.core.verify import RowCheck


def test_the_mapping_is_splitmix64():
    first_outputs = 0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F  # for the seed 0
    assert bucket_of(0, 1 << 15, np.arange(3)).tolist() == [z >> 49 for z in first_outputs]
    far = np.array([0, 5, (1 << 24) - 1])
    expected = [reference.bucket(2**64 - 1, 1174, int(message)) for message in far]
    assert bucket_of(2**64 - 1, 1174, far).tolist() == expected


def test_a_matching_is_found_exactly_when_there_is_one():
    rng, found = np.random.default_rng(0), Counter()
    for _ in range(400):
        choices = rng.integers(0, 4, (rng.integers(4, 9), 2)) + np.array([0, 4])
        exists = any(len(set(homes)) == len(homes) for homes in product(*choices.tolist()))
        homes = match(choices, 8)
        assert (homes is not None) == exists
        if exists:
            assert len(set(homes)) == len(homes) and (choices == homes[:, None]).any(axis=1).all()
        found[exists] += 1
    assert min(found.values()) > 50


def digests_of(data, messages):
    return b"".join(sha256(data[message]).digest() for message in messages.reshape(-1))


@pytest.mark.parametrize("kind", [Compact, Shares])
@pytest.mark.parametrize("servers", [2, 3, 5, 9, 16])
def test_right_messages(kind, servers):
    batch = Bucketed(kind(servers, 37, 19, 3), 5)
    data, starts = dataset(batch.scheme), [34, 0, 1, 34, 9]
    placement = batch.place(starts, randomness := seeded(servers))
    check = RowCheck(19)
    query_sets = batch.query_sets(placement, randomness)
    rows = np.concatenate(
        [check.add(query_set.decode(0, answers(query_set, data))) for query_set in query_sets]
    )
    messages = np.array(starts)[:, None] + np.arange(3)
    assert np.array_equal(rows[placement.rows], data[messages]) and placement.used.sum() == 10
    assert check.passes(placement.rows, digests_of(data, messages))


@pytest.mark.parametrize("starts", [[7] * 20, [0] * 20, range(20), range(0, 100, 5)], ids=str)
def test_the_matching_is_as_large_for_repeats_as_for_distinct_blocks(monkeypatch, starts):
    """Or its time, and the chance that seeds are drawn again, would follow the set."""
    matched = []

    def counting(seed, buckets, messages):
        matched.append(len(set(messages)))
        return bucket_of(seed, buckets, messages)

    monkeypatch.setattr(module, "bucket_of", counting)
    Bucketed(Compact(2, 200, 1, 3), 20).place(list(starts), seeded())
    assert set(matched) == {60}


def test_seeds_without_a_matching_are_drawn_again(monkeypatch):
    monkeypatch.setattr(module, "bucket_count", lambda wanted: 2)
    randomness, seeds = seeded(), [s for s in range(999) if not bucket_of(s, 2, np.arange(5)).any()]
    randomness.seed = iter([*seeds[:4], 1, 2, 3, 4]).__next__
    assert Bucketed(Compact(2, 9, 1, 5), 1).place([0], randomness).seeds == [1, 2, 3, 4]


class Given(Ideal):
    """Every outcome of the digits, under given seeds."""

    def __init__(self, choose, first_seed):
        super().__init__(choose)
        self.seed = iter(range(first_seed, 1000)).__next__


def tables_of(batch, starts, seed, choose):
    placement = batch.place(starts, randomness := Given(choose, seed))
    return placement, list(batch.query_sets(placement, randomness))


@pytest.fixture
def small(monkeypatch):
    """Few buckets, so that messages share them, and as few tables as keep a case enumerable."""

    def shrink(tables):
        monkeypatch.setattr(module, "TABLES", tables)
        monkeypatch.setattr(module, "bucket_count", lambda wanted: 2)

    return shrink


def every_batch(batch):
    last = batch.scheme.messages - batch.scheme.block_length
    return list(product(range(last + 1), repeat=batch.retrievals))


@pytest.mark.parametrize(
    ("batch", "tables", "together"),
    [
        (Bucketed(Compact(2, 2, 1, 1), 2), 4, 1),
        (Bucketed(Compact(2, 3, 1, 1), 2), 2, 1),
        (Bucketed(Compact(3, 2, 1, 1), 2), 2, 1),
        (Bucketed(Compact(2, 3, 1, 2), 2), 2, 1),
        (Bucketed(Shares(3, 2, 1, 1), 2), 2, 2),
    ],
)
def test_given_the_seeds_each_server_sees_the_same_for_every_set(small, batch, tables, together):
    def views(starts, choose):
        _, query_sets = tables_of(batch, starts, 3, choose)
        return [
            tuple((q.seed, q.buckets, q.rows, q.digits.tobytes()) for q in queries)
            for queries in zip(*(query_set.queries for query_set in query_sets), strict=True)
        ]

    small(tables)
    seen = []
    for starts in every_batch(batch):
        seen.append(by_group := defaultdict(Counter))
        for each, probability in outcomes(partial(views, starts)):
            for first in range(len(each)):
                by_group[first][tuple((each * 2)[first : first + together])] += probability
    assert all(each == seen[0] for each in seen)
    assert len(distribution(lambda choose: tuple(views(starts, choose)))) == len(seen[0][0])


def ignoring_unused_rows(placement, rows):
    return rows * placement.used[:, None].astype(np.uint8)


@pytest.mark.parametrize(
    "batch", [Bucketed(Compact(2, 2, 2, 1), 2), Bucketed(Compact(3, 2, 1, 1), 1)]
)
@pytest.mark.parametrize("slip", [None, ignoring_unused_rows])
def test_whether_a_corrupted_row_passes_never_depends_on_the_set(small, batch, slip):
    def verdict(placement, query_sets, replies, starts):
        rows = np.concatenate([s.decode(0, r) for s, r in zip(query_sets, replies, strict=True)])
        (check := RowCheck(data.shape[1])).add(slip(placement, rows) if slip else rows)
        return check.passes(placement.rows, digests_of(data, np.array(starts)))

    small(2)
    data, passed = dataset(batch.scheme), defaultdict(set)
    for starts in every_batch(batch):
        for (placement, query_sets), _ in outcomes(partial(tables_of, batch, starts, 3)):
            replies = [answers(query_set, data) for query_set in query_sets]
            assert verdict(placement, query_sets, replies, starts)
            for table, reply in enumerate(replies):
                for server, answer in enumerate(reply):
                    for position in range(answer.size):
                        answer.flat[position] ^= 1
                        passed[server, table, position].add(
                            verdict(placement, query_sets, replies, starts)
                        )
                        answer.flat[position] ^= 1
    if slip:
        assert {True, False} in passed.values()
    else:
        assert all(verdicts == {False} for verdicts in passed.values())


def test_queries_survive_the_wire():
    batch = Bucketed(Compact(5, 30, 8, 1), 99)
    for query_set in batch.query_sets(batch.place([7] * 99, seeded()), seeded()):
        for query in query_set.queries:
            assert reference.matrix(received(query, 30), 30) == reference.matrix(query, 30)


def test_the_choice_weighs_work_and_bytes():
    def chosen(name, retrievals, message_bytes=16 << 10, count=1, servers=2):
        plain = choose_scheme(name, servers, Geometry(1 << 30, message_bytes), count)
        batch = choose_buckets(name, plain, retrievals)
        return batch and batch.scheme.name, batch_size(name, plain, True)

    assert chosen("auto", 1) == chosen("auto", 8) == (None, 8192)
    assert chosen("auto", 64) == chosen("auto", 4096, servers=16) == ("compact", 8192)
    assert chosen("shares", 4096, 4096, servers=3) == ("shares", 16384)
    assert chosen("compact", 4096) == (None, 256)
    assert chosen("auto", 64, 1 << 20) == (None, 64)
    assert chosen("capacity", 9, count=1 << 15) == chosen("auto", 9, count=1 << 15) == (None, 1)
