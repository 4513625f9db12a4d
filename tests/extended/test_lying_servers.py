"""Whatever one server does, the result is right bytes or a typed error."""

import json
import signal
import threading
import time
from contextlib import closing
from itertools import combinations

import pytest
from support.network import lies
from support.network.relay import Relay, flip, honest
from support.processes.running import (
    Server,
    Servers,
    dead_address,
    eventually,
    flags,
    pcbr,
    random_dataset,
)

from pcbr import client as api
from pcbr.client import Client, DatasetError, PcbrError, ServerError, VerificationError
from pcbr.client.network import server_pool
from pcbr.client.network.replica import Replica
from pcbr.client.network.watchdog import Watchdog


@pytest.fixture
def relays(shared, enter):
    return [enter(Relay(address)) for address in shared.addresses]


@pytest.fixture
def connect(enter):
    def client(servers, **options):
        addresses = [getattr(server, "address", server) for server in servers]
        return enter(Client(addresses, **{"timeout": 1.5} | options))

    return client


def digits(relay):
    return [query.selection.digits for request in relay.requests for query in request.queries]


@pytest.mark.parametrize("lie", lies.ATTRIBUTABLE.values(), ids=lies.ATTRIBUTABLE)
def test_a_broken_answer_names_its_server_and_three_servers_carry_on(
    shared, relays, connect, caplog, lie
):
    relays[1].answers = lie
    with pytest.raises(ServerError) as caught:
        connect(relays[:2]).read(5, 9)
    assert caught.value.server == relays[1].address
    assert str(caught.value).isprintable() and len(str(caught.value)) < 1500
    assert connect(relays).read(5, 9) == shared.data[5:14]
    assert f"carrying on without {relays[1].address}" in caplog.text


@pytest.mark.parametrize("scheme", ["capacity", "compact", "shares"])
def test_wrong_and_stale_answers_fail_verification(relays, connect, scheme):
    client = connect(relays[:2], scheme=scheme)
    relays[0].answers = lies.stale()
    client.retrieve(0, 20)
    for lie in relays[0].answers, flip(0), flip(-1):
        relays[0].answers = lie
        with pytest.raises(VerificationError, match=relays[0].address):
            client.retrieve(1, 20)


@pytest.mark.parametrize(("liar", "calls"), [(0, [3, 3, 3]), (1, [3, 2, 2]), (2, [2, 2, 1])])
@pytest.mark.parametrize("start", [0, 96])
def test_teams_are_tried_in_a_fixed_order_with_new_randomness(
    shared, relays, connect, caplog, liar, calls, start
):
    relays[liar].answers = flip()
    client = connect(relays)
    assert client.retrieve(start, 1) == shared.data[start * 1001 :][:1001]
    assert [len(relay.requests) for relay in relays] == calls
    assert f"carrying on without {relays[liar].address}" in caplog.text
    for relay in relays:
        own = [int.from_bytes(each, "little") for each in digits(relay)]
        assert all((a ^ b).bit_count() > 9 for a, b in combinations(own, 2))
    client.retrieve(start, 1)
    assert len(relays[liar].requests) == calls[liar]


def test_never_fewer_than_two_and_shares_drops_nobody(relays, connect, enter):
    down = enter(dead_address())
    with pytest.raises(ServerError, match=down):
        connect([*relays, down], scheme="shares")
    relays[0].answers = flip()
    with pytest.raises(VerificationError):
        connect(relays, scheme="shares").read(0, 1)
    assert [len(relay.requests) for relay in relays] == [1, 1, 1]
    relays[0].answers = relays[1].answers = lies.short
    with pytest.raises(ServerError):
        connect(relays).read(0, 1)
    assert len(list(server_pool.groups_to_try(range(16), 2))) == 257


def test_a_server_that_comes_back_is_used_again(shared, enter, connect, monkeypatch):
    monkeypatch.setattr(server_pool, "REST_SECONDS", 0)
    with dead_address() as address:
        witness = enter(Relay(shared.addresses[0]))
        client = connect([witness, shared.addresses[1], address])
        assert client.read(0, 9) == shared.data[:9]
    assert enter(Server(shared.dataset, listen=address)).address
    eventually(lambda: client.read(0, 9) and witness.requests[-1].queries[0].subpackets == 2)


def test_a_late_server_is_compared_with_the_others_before_it_gets_a_query(
    shared, relays, connect, enter, monkeypatch
):
    monkeypatch.setattr(server_pool, "REST_SECONDS", 0)
    alias = enter(Relay(shared.addresses[0], description=lies.refuse("UNAVAILABLE")))
    client = connect([*relays[:2], alias])
    alias.description = honest
    with pytest.raises(PcbrError, match="lead to one server"):
        client.read(0, 1)
    assert not alias.requests


def test_a_description_that_came_in_time_counts_however_late_it_is_read(shared, enter):
    replica = enter(closing(Replica(api.Server(shared.addresses[0]), enter(closing(Watchdog(1))))))
    steps = replica.describe()
    assert next(steps) is None
    time.sleep(1.2)  # as when the server before it stalls
    assert next(steps).description.manifests[0].id == shared.id


def test_the_servers_are_compared_again_after_a_failure(shared, relays, connect):
    client = connect(relays[:2])
    relays[0].answers = lies.refuse("INTERNAL")
    with pytest.raises(ServerError, match="INTERNAL"):
        client.read(0, 1)
    relays[0].answers, relays[1].description = honest, lies.refuse("UNAVAILABLE")
    with pytest.raises(ServerError, match="unavailable"):
        client.read(0, 1)


def test_the_client_backs_off_from_a_full_queue(shared, relays, connect):
    def busy_twice(responses, context):
        lie = lies.refuse("RESOURCE_EXHAUSTED") if len(relays[0].requests) <= 2 else honest
        return lie(responses, context)

    relays[0].answers = busy_twice
    assert connect(relays[:2], timeout=30).read(0, 9) == shared.data[:9]
    assert len(set(digits(relays[0]))) == 3


def test_a_server_that_freezes_during_a_large_upload(tmp_path, enter, connect):
    servers = enter(Servers(random_dataset(tmp_path, 1 << 20, 2)[0], 2))
    client = connect(servers, scheme="compact", timeout=4)
    client.retrieve_many([0] * 200, 1)  # 13 MiB, which also opens gRPC's windows
    servers[1].process.send_signal(signal.SIGSTOP)
    # Four timeouts pass before the error. Only the call above needs a generous one.
    client._pool._replicas[1]._watchdog.timeout = 0.5
    with pytest.raises(ServerError, match="in time"):
        client.retrieve_many([0] * 200, 1)
    closing = threading.Thread(target=client.close)
    closing.start()
    closing.join(10)
    hung = closing.is_alive()
    servers[1].kill()
    assert not hung


def with_manifest(**changes):
    def describe(description, context):
        fields = json.loads(description.datasets[0].manifest) | changes
        description.datasets[0].manifest = json.dumps(fields).encode()
        return description

    return describe


@pytest.mark.parametrize(
    "lie",
    [
        with_manifest(data_bytes=1 << 52),
        with_manifest(message_bytes=1 << 40),
        with_manifest(index_bytes=1 << 50),
        with_manifest(format=2),
        lies.stall,
    ],
)
def test_an_absurd_description(shared, relays, connect, lie):
    relays[0].description = lie
    with pytest.raises(ServerError, match=relays[0].address):
        connect(relays[:2])
    assert connect(relays).read(0, 9) == shared.data[:9]


def test_a_majority_cannot_choose_the_dataset_but_a_pin_can(shared, enter, connect, tmp_path):
    other = enter(Server(random_dataset(tmp_path, 5000, 1001)[0]))
    servers = [other, *shared.addresses]
    with pytest.raises(DatasetError, match="different datasets"):
        connect(servers)
    assert connect(servers, dataset=shared.id).read(0, 9) == shared.data[:9]


def wrong_table(responses, context):
    responses[0].data = bytes(len(responses[0].data))
    return responses


@pytest.mark.parametrize("lie", [wrong_table, lies.endless, lies.stall])
def test_a_lying_table(shared, relays, connect, monkeypatch, tmp_path, lie):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    relays[0].table = lie
    with pytest.raises(ServerError, match=relays[0].address):
        connect(relays[:2]).read(0, 9)
    assert not list(tmp_path.iterdir())
    assert connect(relays).read(0, 9) == shared.data[:9]


def test_a_damaged_or_unusable_cache_does_no_harm(shared, connect, monkeypatch, tmp_path):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    connect(shared).read(0, 9)
    healthy = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for damage in bytes, lambda size: b"":
        for file, content in healthy.items():
            file.write_bytes(damage(len(content)))
        assert connect(shared).read(0, 9) == shared.data[:9]
        assert {file: file.read_bytes() for file in tmp_path.iterdir()} == healthy
    monkeypatch.setenv("PCBR_CACHE", str(next(iter(healthy))))
    assert connect(shared).read(0, 9) == shared.data[:9]


def test_the_command_says_whom_it_left_out(shared, enter):
    down = enter(dead_address())
    result = pcbr("get", *flags([down, *shared.addresses[:2]]), "--offset=0", "--length=9")
    assert result.stdout == shared.data[:9] and f"carrying on without {down}" in result.stderr
