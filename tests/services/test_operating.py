"""Health, reflection, metrics, overload, signals and upgrades."""

import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import psutil
import pytest
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from support.network.link import Link
from support.network.relay import channel, health, selection, stub
from support.processes.running import Server, Servers, eventually, fails, http_get, random_dataset

from pcbr.client import Client, DatasetError

SMALL_WINDOW = ("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 65536)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """16 messages of 1 MiB, so that one query can ask for more than any socket buffers."""
    return random_dataset(tmp_path_factory.mktemp("large"), 16 << 20, 1 << 20)[0]


@pytest.fixture
def watched(large, enter):
    def start(*options):
        (server,) = servers = enter(Servers(large, 1, "--metrics=127.0.0.1:0", *options))
        server.id = servers.id
        assert server.address
        server.site = re.search(r"http://[\d.:]+", server.log)[0]
        return server

    return start


def fetch(server, path):
    return http_get(server.site + path)


def outcome(call):
    try:
        return sum(len(piece.data) for response in call for piece in response.answers)
    except grpc.RpcError as error:
        return error.code().name


def test_health_reflection_metrics_and_a_quiet_log(watched, enter):
    server = watched("--backend=numpy")
    assert health(server.address) == health(server.address, "pcbr.v1.ReplicaService") == "SERVING"
    assert (fetch(server, "/healthz"), fetch(server, "/other")) == ("200 OK\n", 404)
    connection = enter(channel(server.address))
    database = ProtoReflectionDescriptorDatabase(connection)
    assert "pcbr.v1.ReplicaService" in database.get_services()
    assert database.FindFileContainingSymbol("pcbr.v1.Query").name == "pcbr/v1/pcbr.proto"

    log, request = server.log, selection(server.id, 16, queries=3)
    assert outcome(stub(connection).Retrieve(request)) == 3 << 20
    assert server.metric("received_bytes_total") == request.ByteSize()
    assert outcome(stub(connection).Retrieve(selection(server.id, 99))) == "INVALID_ARGUMENT"
    assert server.metric("queries_total") == server.metric("pass_queries_sum") == 3
    assert server.metric("pass_queries_count") == server.metric("retrieve_seconds_count") == 1
    assert server.metric('calls_total{code="INVALID_ARGUMENT",method="Retrieve"}') == 1
    assert server.metric(f'backend_healthy{{backend="numpy",dataset="{server.id}"}}') == 1
    assert server.metric("sent_bytes_total") > 3 << 20 and server.metric("queue_bytes") == 0
    assert server.log == log


def test_options_from_the_environment_yield_to_flags(shared, enter):
    env = {"PCBR_BACKEND": "numpy", "PCBR_LISTEN": "127.0.0.1:1"}
    server = enter(Server(shared.dataset, env=env))
    assert not server.address.endswith(":1") and "numpy back end" in server.log
    assert "--threads" in fails("serve", shared.dataset, env={"PCBR_THREADS": "many"})
    assert "PCBR_INSECURE must be" in fails("serve", shared.dataset, env={"PCBR_INSECURE": "2"})


@pytest.mark.parametrize("ending", ["cancel", "deadline"])
def test_a_client_that_stops_reading_costs_little_and_nothing_once_it_ends(watched, enter, ending):
    server = watched()
    before = psutil.Process(server.process.pid).memory_info().rss
    endless = selection(server.id, 16, block_length=16, queries=1000)
    stalled = stub(enter(channel(server.address, *SMALL_WINDOW))).Retrieve(
        endless, timeout=3 if ending == "deadline" else None
    )
    eventually(lambda: server.metric("pass_queries_count"))
    for _ in range(5):
        assert (
            outcome(stub(enter(channel(server.address))).Retrieve(selection(server.id, 16)))
            == 1 << 20
        )
    assert psutil.Process(server.process.pid).memory_info().rss - before < 100 << 20
    if ending == "cancel":
        stalled.cancel()
    eventually(lambda: server.metric("queue_calls") == 0)
    assert server.metric("pass_queries_count") < 12 and "Traceback" not in server.log


def test_a_full_queue_refuses_at_once_and_sheds_stalled_calls(watched, enter):
    server = watched("--max-queue=20MiB", "--max-stall=1.5")
    whole = selection(server.id, 16, block_length=16)  # holds a little over 8 MiB
    one, two, three = (stub(enter(channel(server.address, *SMALL_WINDOW))) for _ in range(3))
    first = one.Retrieve(whole)
    eventually(lambda: server.metric("queue_calls") == 1)
    assert outcome(one.Retrieve(whole)) == "RESOURCE_EXHAUSTED", "half is one connection's share"
    second = two.Retrieve(whole)
    eventually(lambda: server.metric("queue_calls") == 2)
    next(first), next(second)
    assert outcome(three.Retrieve(whole)) == "RESOURCE_EXHAUSTED"
    assert health(server.address) == "SERVING"
    time.sleep(2.5)
    assert outcome(three.Retrieve(whole)) == 16 << 20
    assert {outcome(first), outcome(second)} == {"RESOURCE_EXHAUSTED", 15 << 20}, "one made room"
    assert server.metric("queue_bytes") == 0 and "Traceback" not in server.log


def test_a_call_that_is_shed_in_its_first_write_is_told(watched, enter):
    server = watched("--max-queue=1", "--max-stall=100ms")
    one, two = (stub(enter(channel(server.address, *SMALL_WINDOW))) for _ in range(2))
    unread = one.Retrieve(selection(server.id, 16, block_length=16), timeout=10)
    eventually(lambda: server.metric("queue_calls"))
    eventually(lambda: outcome(two.Retrieve(selection(server.id, 16))) == 1 << 20)
    assert outcome(unread) == "RESOURCE_EXHAUSTED"


def test_calls_that_share_a_slow_link_are_not_stalled(watched, enter):
    """No write ends within --max-stall: eight of 1 MiB share 1 MB/s."""
    server = watched("--max-queue=34MiB", "--max-stall=0.8")
    link = enter(Link(server.address, down=1_000_000))
    slow = [stub(enter(channel(link.address))) for _ in range(2)]
    calls = [each.Retrieve(selection(server.id, 16, 2)) for each in slow for _ in range(4)]
    eventually(lambda: server.metric("queue_calls"))
    with ThreadPoolExecutor(8) as pool:
        outcomes = pool.map(outcome, calls)
        newcomer = stub(enter(channel(server.address)))
        while link.down.bytes < 1_700_000:
            outcome(newcomer.Retrieve(selection(server.id, 16, block_length=16, queries=1)))
            time.sleep(0.1)
        link.down.rate = None
    assert list(outcomes) == [2 << 20] * 8


def test_a_large_block_gets_through_a_small_queue(tmp_path, enter, monkeypatch):
    monkeypatch.setattr("pcbr.client.retrieval.round_trip._CALL_ANSWER_BYTES", 1)
    path, data = random_dataset(tmp_path, 60 << 20, 1 << 20)
    client = enter(
        Client(enter(Servers(path, 2, "--max-queue=1")).addresses, "capacity", timeout=9)
    )
    assert client.retrieve(1, 45) == data[1 << 20 : 46 << 20]


def test_sigterm_lets_calls_finish(watched, enter):
    server = watched()
    connection = enter(channel(server.address, *SMALL_WINDOW))
    call = stub(connection).Retrieve(selection(server.id, 16, block_length=16, queries=4))
    next(call)
    server.process.terminate()
    eventually(lambda: fetch(server, "/healthz") == 503)
    time.sleep(2)
    assert outcome(stub(connection).Retrieve(selection(server.id, 16))) == "UNAVAILABLE"
    assert outcome(call) == 63 << 20
    assert server.process.wait(20) == 0 and "Traceback" not in server.log


def reload(server, expected):
    count = server.log.count(expected)
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: server.log.count(expected) > count)


def test_operators_upgrade_one_after_another_with_no_failed_retrieval(tmp_path, enter):
    path, old = random_dataset(tmp_path, 9000, 100, seed=1)
    servers = enter(Servers(path, 2))
    veteran, done = enter(Client(servers.addresses)), threading.Event()

    def newcomer():
        with Client(servers.addresses) as client:
            return client.read(0, 99)

    def keep_reading():
        while not done.is_set():
            assert veteran.read(0, 99) == old[:99] and newcomer() in (old[:99], new[:99])

    _, new = random_dataset(tmp_path, 7000, 64, seed=2, replace=True)
    with ThreadPoolExecutor() as pool:
        reader = pool.submit(keep_reading)
        try:
            for server, expected in zip(servers, (old, new), strict=True):
                reload(server, "serving dataset")
                assert newcomer() == expected[:99]
        finally:
            done.set()
    reader.result()

    (path / "index").unlink()
    reload(servers[0], "not reloaded")
    assert veteran.read(0, 99) == old[:99] and newcomer() == new[:99]

    _, newest = random_dataset(tmp_path, 5000, 64, seed=3, replace=True)
    for server in servers:
        reload(server, "serving dataset")
    with pytest.raises(DatasetError, match="refresh"):
        veteran.read(0, 99)
    veteran.refresh()
    assert veteran.read(0, 99) == newest[:99]
    maps = Path(f"/proc/{servers[0].process.pid}/maps")
    eventually(lambda: maps.read_text().count("/messages") == 2)


def test_a_damaged_dataset_is_unhealthy_until_it_is_packed_again(tmp_path, enter):
    path, data = random_dataset(tmp_path, 9000, 100)
    server, _ = servers = enter(Servers(path, 2))
    addresses = servers.addresses
    reload(server, "serving dataset")
    assert server.log.count("checking") == 1, "files that are unchanged are not loaded twice"
    for noticed in False, True:
        with open(path / "messages", "r+b") as file:
            file.write(bytes(5000))
        if noticed:
            reload(server, "is damaged")
            eventually(lambda: health(server.address) == "NOT_SERVING")
        random_dataset(tmp_path, 9000, 100, replace=True)
        for each in servers:
            reload(each, "serving dataset")
        eventually(lambda: health(server.address) == "SERVING")
        with Client(addresses) as client:
            assert client.read(0, 9000) == data


def test_old_connections_are_replaced_and_their_calls_finish(watched, enter):
    server = watched("--max-connection-age=100ms")
    link = enter(Link(server.address))
    client = stub(enter(channel(link.address, *SMALL_WINDOW)))
    running = client.Retrieve(selection(server.id, 16, block_length=16))
    next(running)
    eventually(lambda: outcome(client.Retrieve(selection(server.id, 16))) and link.accepted > 3, 20)
    assert outcome(running) == 15 << 20
    assert "at least 100ms" in fails("serve", "dataset", "--max-connection-age=0")
