"""The paper's privacy argument, checked on real queries where enumeration cannot reach.

If the supports ignore the start, no server sees a subpacket twice, and each message's indices go
through a uniform permutation of its own, then a server sees fixed supports filled with uniform
distinct indices, whatever the start. test_samplers.py shows that the permutations are uniform.
"""

from itertools import chain

import pytest
from support.schemes import broken_schemes as broken
from support.schemes.in_memory import Unpermuted, blocks, seeded, starts, symbols

from pcbr.core.schemes import capacity
from pcbr.core.schemes.capacity import Capacity


class Recorded:
    def __init__(self, seed):
        self._randomness, self.rows = seeded(seed), []

    def permutations(self, count, length):
        drawn = self._randomness.permutations(count, length)
        self.rows += drawn.tolist()
        return drawn


def terms(queries):
    return [term for row in chain(*queries) for term in row]


def supports(servers):
    return [[[[m for m, _ in row] for row in query] for query in queries] for queries in servers]


def flaws(scheme):
    """The premises of the argument that fail for some start."""
    found, layouts = set(), []
    # Permutations are drawn column by column.
    owners = sorted(range(scheme.messages), key=lambda message: message % scheme.block_length)
    for start in starts(scheme):
        drawn = Recorded(start)
        servers = symbols(scheme, start, drawn)
        layouts.append(supports(servers))
        if layouts[-1] != layouts[0]:
            found.add("supports")
        if any(len(set(seen)) < len(seen) for seen in map(terms, servers)):
            found.add("repeat")
        if [len(row) for row in drawn.rows] != [scheme.subpackets] * scheme.messages:
            found.add("permutation")
            continue
        own = dict(zip(owners, drawn.rows, strict=True))
        labels = terms(chain(*symbols(scheme, start, Unpermuted())))
        if terms(chain(*servers)) != [(m, own[m][label]) for m, label in labels]:
            found.add("permutation")
    return found


@pytest.mark.parametrize(("servers", "most_messages"), [(2, 10), (3, 7), (4, 5), (5, 4), (7, 3)])
def test_the_argument_holds(servers, most_messages):
    for messages, count in blocks(most_messages):
        if servers ** -(-messages // count) <= 343:
            assert flaws(Capacity(servers, messages, 1, count)) == set(), (messages, count)


def test_the_argument_holds_for_the_most_servers():
    assert flaws(Capacity(16, 3, 1, 2)) == set()


def test_the_argument_holds_across_steps(monkeypatch):
    monkeypatch.setattr(capacity, "_QUERY_SET_NUMBERS", 25)
    assert flaws(Capacity(2, 23, 1, 9)) == set()


@pytest.mark.parametrize(
    ("kind", "flaw"),
    [
        (broken.NoPermutation, "permutation"),
        (broken.PermutationPerColumn, "permutation"),
        (broken.PermutationPerLevel, "permutation"),
        (broken.ReusedSubpacket, "repeat"),
        (broken.WantedRowsFirst, "supports"),
        (broken.SplitAtTheStart, "supports"),
    ],
)
def test_a_broken_scheme_fails_the_premise_it_breaks(kind, flaw):
    assert flaws(kind(2, 6, 1, 2)) == {flaw}


@pytest.mark.parametrize(("height", "distinct_patterns"), [(2, 1), (3, 3)])
def test_a_permutation_shared_by_a_column_leaks_from_three_messages_on(height, distinct_patterns):
    """Under one permutation, all that a server sees is which indices are equal."""
    scheme = broken.PermutationPerColumn(2, height, 1, 1)

    def pattern(start):
        indices = [index for _, index in terms(symbols(scheme, start, seeded(start))[0])]
        return tuple(indices.index(index) for index in indices)

    assert len(set(map(pattern, starts(scheme)))) == distinct_patterns
