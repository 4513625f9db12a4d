"""`capacity` and the bounds against "Private Contiguous-Block Retrieval"."""

from collections import Counter
from fractions import Fraction
from itertools import chain
from math import gcd

import pytest
from support.schemes import reference
from support.schemes.in_memory import Unpermuted, blocks, seeded, starts, symbols

from pcbr.core.schemes.bounds import optimal_rate, rate_estimate, subpacket_bounds
from pcbr.core.schemes.capacity import Capacity

# Tables I to IV, for N = 2, K = 5 and D = 2: by start, then by server.
SINGLETONS = "a1 b1 b2 c1 d1 d2 e1", "a2 b3 b4 c2 d3 d4 e2"
SUMS = [
    ("a3+c2 a5+e2 c3+e3 b5+d3 b6+d4 a7+c4+e4", "a4+c1 a6+e1 c4+e4 b7+d1 b8+d2 a8+c3+e3"),
    ("a2+c3 a3+e3 c5+e2 b5+d3 b6+d4 a4+c7+e4", "a1+c4 a4+e4 c6+e1 b7+d1 b8+d2 a3+c8+e3"),
    ("a2+c3 a3+e3 c5+e2 b3+d5 b4+d6 a4+c7+e4", "a1+c4 a4+e4 c6+e1 b1+d7 b2+d8 a3+c8+e3"),
    ("a3+c3 a2+e3 c2+e5 b3+d5 b4+d6 a4+c4+e7", "a4+c4 a1+e4 c1+e6 b1+d7 b2+d8 a3+c3+e8"),
]
GRID = [(n, k, d) for n in (2, 3, 4, 5) for k, d in blocks(9) if n ** -(-k // d) <= 81]


def rows_of_each_server(scheme, start, randomness):
    return [list(chain(*queries)) for queries in symbols(scheme, start, randomness)]


def as_printed(rows):
    """The paper lists singletons by message, then sums by size; a query goes column by column."""
    ordered = sorted(rows, key=lambda row: (len(row), row[0][0] if len(row) == 1 else 0))
    return " ".join("+".join(f"{'abcde'[m]}{j + 1}" for m, j in row) for row in ordered)


@pytest.mark.parametrize("start", range(4))
def test_the_four_tables_symbol_for_symbol(start):
    table = [f"{SINGLETONS[server]} {SUMS[start][server]}" for server in (0, 1)]
    product = rows_of_each_server(Capacity(2, 5, 8, 2), start, Unpermuted())
    assert [as_printed(rows) for rows in product] == table
    assert [as_printed(rows) for rows in reference.queries(2, 5, 2, start)] == table


def test_the_figures_of_the_example():
    scheme = Capacity(2, 5, 8, 2)
    assert (scheme.rows, scheme.subpackets, scheme.rate) == (13, 8, 8 / 13)
    assert optimal_rate(2, 5, 2) == Fraction(8, 13)
    assert subpacket_bounds(2, 5, 2) == (8, 8)
    assert reference.symbol_counts(2, 5, 2) == {
        (0,): 1,
        (1,): 2,
        (2,): 1,
        (3,): 2,
        (4,): 1,
        (0, 2): 1,
        (0, 4): 1,
        (2, 4): 1,
        (1, 3): 2,
        (0, 2, 4): 1,
    }


def test_the_queries_are_the_papers_in_both_regimes():
    for servers, messages, count in GRID:
        scheme = Capacity(servers, messages, 1, count)
        for start in starts(scheme):
            product = rows_of_each_server(scheme, start, Unpermuted())
            paper = reference.queries(servers, messages, count, start)
            assert list(map(sorted, product)) == list(map(sorted, paper)), (scheme, start)


def test_each_support_has_the_papers_count():
    for servers, messages, count in GRID:
        if 2 * count <= messages:
            scheme = Capacity(servers, messages, 1, count)
            expected = reference.symbol_counts(servers, messages, count)
            for rows in rows_of_each_server(scheme, messages - count, seeded()):
                assert Counter(tuple(m for m, _ in row) for row in rows) == expected, scheme


@pytest.mark.parametrize("servers", range(2, 17))
def test_the_two_theorems(servers):
    for messages, count in blocks(16):
        rate = optimal_rate(servers, messages, count)
        assert rate == reference.rate(servers, messages, count)
        lower, upper = subpacket_bounds(servers, messages, count)
        assert (lower, upper) == reference.subpacket_bounds(servers, messages, count)
        # The lower bound is the least L that gives each server a whole number of symbols.
        assert lower == (count / (servers * rate)).denominator
        if gcd(servers, (messages - 1) % count + 1) == 1:
            assert lower == upper
        compact = 1 - Fraction(1, servers)
        assert (1 - Fraction(1, servers ** (messages // count))) * rate <= compact < rate


def test_the_bounds_can_differ():
    assert subpacket_bounds(2, 4, 2) == (2, 4)


@pytest.mark.parametrize("shape", [(2, 5, 2), (2, 64, 1), (2, 65, 1), (3, 1000, 7), (16, 9, 9)])
def test_the_estimate_is_the_rate(shape):
    assert rate_estimate(*shape) == float(optimal_rate(*shape))


def test_the_estimate_suits_the_largest_dataset():
    assert rate_estimate(16, 1 << 24, 1) == 15 / 16
