"""What servers receive in one retrieval, and whether that depends on the block's start."""

from collections import Counter
from functools import partial
from itertools import combinations

from pcbr.core.formats import wire
from support.schemes.enumeration import Ideal, outcomes
from support.schemes.in_memory import starts


def views(scheme, start, randomness):
    query_sets = list(scheme.query_sets(start, randomness))
    return [
        tuple(
            wire.encode_query(query_set.queries[server], scheme.messages)
            for query_set in query_sets
        )
        for server in range(scheme.servers)
    ]


def view_distributions(scheme, size, start):
    result = {group: Counter() for group in combinations(range(scheme.servers), size)}
    for seen, probability in outcomes(lambda choose: views(scheme, start, Ideal(choose))):
        for group, counter in result.items():
            counter[tuple(seen[server] for server in group)] += probability
    return result


def hides_the_start(scheme, coalition=1):
    first, *others = map(partial(view_distributions, scheme, coalition), starts(scheme))
    assert others, "with one start there is nothing to hide"
    return all(other == first for other in others)
