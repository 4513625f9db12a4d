"""The calls that reach a server, and their sizes, do not depend on what is read."""

import pytest
from relay import Relay
from running import dead_address

from pcbr.client import Client


@pytest.fixture
def relays(shared, enter):
    return [enter(Relay(address)) for address in shared.addresses[:2]]


def views(relays, calls):
    result = []
    for call in calls:
        call()
        result.append([relay.seen() for relay in relays])
    assert result[0][0]
    return result


@pytest.mark.parametrize("scheme", ["auto", "capacity", "compact", "shares"])
def test_every_start_looks_the_same(relays, scheme):
    with Client([relay.address for relay in relays], scheme) as client:
        first, *others = views(relays, (lambda s=s: client.retrieve(s, 40) for s in range(58)))
    assert all(other == first for other in others)


@pytest.mark.parametrize("length", [0, 1, 2, 1001, 1003, 50_000, 1 << 40])
def test_every_offset_looks_the_same(shared, relays, length):
    end = len(shared.data)
    offsets = 0, 1, 1000, 1001, end // 2, end - 1, end, end + 5000
    with Client([relay.address for relay in relays]) as client:
        first, *others = views(relays, (lambda o=o: client.read(o, length) for o in offsets))
    assert all(other == first for other in others)


def test_repeated_starts_are_neither_merged_nor_recognisable(relays):
    with Client([relay.address for relay in relays]) as client:
        client.retrieve_many([5] * 20, 1)
        client.retrieve(5, 1)
    for relay in relays:
        assert len({q.selection.digits for r in relay.requests for q in r.queries}) == 21


def test_tables_come_once_from_one_server_and_are_all_that_is_cached(relays, tmp_path, monkeypatch):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    stored = []
    for start in 0, 50:
        with Client([relay.address for relay in relays]) as client:
            client.retrieve(start, 1)
        stored.append({file.name: file.read_bytes() for file in tmp_path.iterdir()})
    assert stored[0] == stored[1] and len(stored[0]) == 2
    assert [len(relay.table_requests) for relay in relays] == [2, 0]


def test_a_proxy_in_the_environment_is_not_used(shared, enter, monkeypatch):
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.delenv("no_grpc_proxy", raising=False)
    monkeypatch.setenv("grpc_proxy", f"http://{enter(dead_address())}")
    assert enter(Client(shared.addresses)).read(0, 9) == shared.data[:9]
