"""The real client draws as the proofs in tests/core assume: afresh, for every message and try.

Each test fails by chance less than once in 2^40.
"""

import re
from contextlib import suppress
from itertools import combinations

import numpy as np
import pytest
from support.network import lies
from support.network.goaway import GoAway
from support.network.relay import Relay, flip
from support.processes.running import ROOT, flags, succeeds

from pcbr.client import Client, PcbrError

COUNT = 20  # of 97 messages, so columns hold 4 and 5: a shared permutation leaks from 3 on


@pytest.fixture
def relays(shared, enter):
    return [enter(Relay(address)) for address in shared.addresses]


def addresses(relays):
    return [relay.address for relay in relays]


def draws(query):
    """The random part of a query, as numbers below a base: its digits, or its subpackets."""
    if query.HasField("sparse"):
        numbers = np.frombuffer(query.sparse.numbers, f"<u{query.sparse.number_bytes}")
        return numbers.astype(int) % query.subpackets, query.subpackets
    width = query.subpackets.bit_length()
    bits = np.unpackbits(np.frombuffer(query.selection.digits, np.uint8), bitorder="little")
    return bits[: 97 * width].reshape(97, width) @ (1 << np.arange(width)), query.subpackets + 1


def view(relay):
    """One server's draws, a row for each retrieval, and their base."""
    shapes = {}
    for request in relay.requests:
        for query in request.queries:
            values, base = draws(query)
            shapes.setdefault(len(values), []).append(values)
    return np.hstack([np.array(rows) for rows in shapes.values()]), base


def all_differ(rows):
    return len({row.tobytes() for row in rows}) == len(rows)


def assert_unrelated(relays):
    """Two queries of one draw would agree outside the block, which is one message here."""
    for relay in relays:
        queries = [draws(query) for request in relay.requests for query in request.queries]
        for (one, base), (other, other_base) in combinations(queries, 2):
            assert base != other_base or (one != other).sum() > 3


@pytest.mark.parametrize(
    ("scheme", "servers", "together"),
    [("capacity", 2, 1), ("compact", 2, 1), ("compact", 3, 1), ("shares", 3, 2)],
)
def test_every_message_of_every_retrieval_gets_its_own_draw(relays, scheme, servers, together):
    for _ in range(2):
        with Client(addresses(relays[:servers]), scheme) as client:
            for size in 1, 1, 2, 4, 4, 4, 4, 4, 4, 4:
                client.retrieve_many([30] * size, COUNT)
    for coalition in combinations(relays[:servers], together):
        views, (base, *_) = zip(*map(view, coalition), strict=True)
        rows = np.hstack(views)
        assert len(rows) == 64
        assert all_differ(rows[:, :80]) and all_differ(rows[:, -80:]), "a draw was used again"
        changes = (rows - rows[0]).T % base
        assert changes.any(axis=1).all(), "a place in the query is not random"
        assert all_differ(changes), "two places in the query share a draw"
        shares = np.bincount(rows.ravel(), minlength=base) / rows.size
        assert abs(shares - 1 / base).max() < 0.055  # Hoeffding, for at least 64 * 97 draws


@pytest.mark.parametrize("scheme", ["capacity", "compact"])
def test_one_command_run_twice_shares_no_query(relays, scheme):
    words = "get", *flags(addresses(relays[:2])), "--scheme", scheme, "--start=30", "--count", COUNT
    assert succeeds(*words) == succeeds(*words)
    rows, _ = view(relays[0])
    assert len(rows) == 2 and all_differ(rows)


def test_no_generator_but_the_operating_systems_is_within_reach():
    """A well seeded one would pass every test of the queries, but not withstand every server."""
    generator = re.compile(r"^\s*(import|from) .*\brandom\b|\b(np|numpy)\.random\b", re.MULTILINE)
    for folder in "core", "client":
        for path in (ROOT / folder).glob("**/*.py"):
            assert "node_modules" in path.parts or not generator.search(path.read_text()), path


FAILURES = {
    "unavailable": lies.refuse("UNAVAILABLE"),
    "withdrawn": lies.refuse("NOT_FOUND"),
    "busy": lies.refuse("RESOURCE_EXHAUSTED"),
    "short": lies.short,
    "wrong": flip(),
}


@pytest.mark.parametrize("failure", FAILURES.values(), ids=FAILURES)
@pytest.mark.parametrize(("scheme", "servers"), [("compact", 3), ("shares", 2)])
def test_a_failed_query_is_sent_to_nobody_again(shared, relays, enter, failure, scheme, servers):
    client = enter(Client(addresses(relays[:servers]), scheme))
    relays[1].answers = lies.in_call(0, failure)
    with suppress(PcbrError):
        client.retrieve(0, 1)
    assert client.retrieve(0, 1) == shared.data[:1001]
    sent = [q.SerializeToString() for each in relays for r in each.requests for q in r.queries]
    assert len(set(sent)) == len(sent) > servers
    assert_unrelated(relays)


def test_grpc_does_not_send_a_query_again_by_itself(shared, relays, enter):
    with Client(shared.addresses) as direct:
        direct.retrieve(0, 1)  # caches the tables, so that the proxy can only deny the query
    proxy = enter(GoAway(relays[0].address))
    client = enter(Client([proxy.address, shared.addresses[1]], "compact"))

    def deny(responses, context):
        proxy.armed = True
        return responses

    relays[0].answers = lies.in_call(0, deny)
    assert client.retrieve(0, 1) == shared.data[:1001]
    assert len(relays[0].requests) == 2
    assert_unrelated(relays[:1])
