"""Privacy, proved for small cases: every outcome of the randomness, through the real query code.

A view is the serialized queries that a server, or a coalition, receives in one retrieval.
"""

from fractions import Fraction

import pytest
from support.schemes import broken_schemes as broken
from support.schemes.enumeration import distribution
from support.schemes.in_memory import blocks, seeded
from support.schemes.views import hides_the_start, views

from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.selection import Compact, Shares


def test_the_enumeration_weighs_draws_that_depend_on_earlier_ones():
    result = distribution(lambda choose: choose("abc") if choose([True, False]) else "a")
    assert result == {"a": Fraction(2, 3), "b": Fraction(1, 6), "c": Fraction(1, 6)}


@pytest.mark.parametrize(
    ("servers", "most_messages"),
    [(2, 6), (3, 4), (4, 3), (5, 3), *((servers, 2) for servers in range(6, 10))],
)
def test_compact_hides_the_start_from_each_server(servers, most_messages):
    for messages, count in blocks(most_messages):
        if count < messages:
            assert hides_the_start(Compact(servers, messages, 1, count)), (messages, count)


def test_compact_hides_a_block_that_crosses_a_byte_of_digits():
    assert hides_the_start(Compact(2, 9, 1, 7))


@pytest.mark.parametrize(("servers", "most_messages"), [(2, 6), (3, 4), (4, 3), (5, 2)])
def test_shares_hides_the_start_from_all_servers_but_one(servers, most_messages):
    for messages, count in blocks(most_messages):
        if count < messages:
            scheme = Shares(servers, messages, 1, count)
            assert hides_the_start(scheme, coalition=servers - 1), (messages, count)


def test_capacity_hides_the_start_from_each_server():
    assert hides_the_start(Capacity(2, 2, 1, 1))


@pytest.mark.parametrize(
    ("scheme", "coalition"),
    [
        (broken.NoPermutation(2, 2, 1, 1), 1),
        (broken.ReusedSubpacket(2, 2, 1, 1), 1),
        (broken.WantedRowsFirst(2, 2, 1, 1), 1),
        (broken.SplitAtTheStart(2, 2, 1, 1), 1),
        (broken.UnmaskedBlock(2, 3, 1, 1), 1),
        (broken.RemainderDigits(3, 3, 1, 1), 1),
        (broken.DigitPerColumn(2, 6, 1, 2), 1),
        (broken.OneMask(4, 3, 1, 1), 3),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_broken_scheme_is_caught(scheme, coalition):
    assert not hides_the_start(scheme, coalition)


@pytest.mark.parametrize(
    ("scheme", "coalition"),
    [(Capacity(2, 2, 1, 1), 2), (Compact(3, 3, 1, 1), 2), (Shares(3, 3, 1, 1), 3)],
)
def test_one_more_server_than_promised_learns_the_start(scheme, coalition):
    assert not hides_the_start(scheme, coalition)


@pytest.mark.parametrize("kind", [Capacity, Compact, Shares])
def test_each_retrieval_draws_afresh_and_only_from_its_source(kind):
    scheme, randomness = kind(3, 90, 1, 40), seeded()
    first, second = views(scheme, 7, randomness), views(scheme, 7, randomness)
    assert all(one != other for one, other in zip(first, second, strict=True))
    assert views(scheme, 7, seeded()) == first
