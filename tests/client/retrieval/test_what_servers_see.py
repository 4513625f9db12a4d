"""The calls that reach a server, and their sizes, do not depend on what is read."""

import pytest
from support.datasets.awkward import FILES
from support.network.relay import Relay
from support.processes.running import dead_address, flags, succeeds

from pcbr.client import Client, Server, ServerError


@pytest.fixture
def relays(shared, enter):
    return [enter(Relay(address)) for address in shared.addresses[:2]]


def views(relays, calls):
    """The first call is made twice, since connecting and the tables come only once."""
    calls, result = list(calls), []
    for call in calls[0], *calls:
        call()
        assert all(relay.requests for relay in relays)
        result.append([relay.transcript() for relay in relays])
    return result[1:]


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


@pytest.mark.parametrize("scheme", ["capacity", "compact", "shares"])
def test_every_batch_looks_the_same(shared, relays, scheme):
    end = len(shared.data)
    starts = [0, 0, 0], [0, 1, 2], [0, 20, 40], [77, 40, 3], [77, 77, 0]
    offsets = [0, 0, 0], [1, 30_000, 60_000], [end - 1, end, end + 5000]
    with Client([relay.address for relay in relays], scheme) as client:
        for calls in (
            [lambda s=s: client.retrieve_many(s, 20) for s in starts],
            [lambda s=s: list(client.iter_many(s, 20)) for s in starts],
            [lambda o=o: client.read_many(o, 20_000) for o in offsets],
        ):
            first, *others = views(relays, calls)
            assert all(other == first for other in others)


def test_every_file_causes_the_same_calls(folder_servers, enter):
    relays = [enter(Relay(address)) for address in folder_servers.addresses]
    client = enter(Client([relay.address for relay in relays], "compact"))
    names = [*FILES, "docs/cafe\u0301.txt", r"latin-\xe9"]
    for calls in (
        [lambda n=n: client.read_file(n) for n in names],
        [lambda n=n: client.open(n, window=1000).read(1) for n in names],
    ):
        first, *others = views(relays, calls)
        assert all(other == first for other in others)


@pytest.mark.parametrize(
    "choices",
    [
        [["big.bin"], ["empty"], ["docs/cafe\u0301.txt"]],
        [["--length=100", f"--offset={offset}"] for offset in (0, 99_999)],
    ],
    ids=["files", "ranges"],
)
def test_a_whole_command_looks_the_same(folder_servers, enter, tmp_path, choices):
    relays = [enter(Relay(address)) for address in folder_servers.addresses]
    get = "get", *flags(relay.address for relay in relays), "--scheme=compact"
    seen = []
    for number, words in enumerate(choices):
        succeeds(*get, *words, env={"PCBR_CACHE": str(tmp_path / str(number))})
        seen.append([relay.transcript() for relay in relays])
    assert all(other == seen[0] for other in seen)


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


def test_nor_is_a_proxy_used_with_tls(shared, enter, monkeypatch):
    monkeypatch.delenv("no_proxy", raising=False)
    monkeypatch.delenv("no_grpc_proxy", raising=False)
    monkeypatch.setenv("grpc_proxy", f"http://{enter(dead_address())}")
    with pytest.raises(ServerError, match="does not speak TLS"):  # so the server itself answered
        Client([Server(address, tls=True) for address in shared.addresses])
