"""What one call can take from the others: room in the queue, memory, and the event loop."""

import asyncio
import re
import threading
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import grpc
import numpy as np
import pytest
from support.network.relay import channel, selection, stub
from support.processes.running import Servers, random_dataset

from pcbr.core.formats import wire
from pcbr.core.geometry import Geometry
from pcbr.core.query import key_bytes
from pcbr.core.schemes import keys
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.services.scheduling.admission import Admission
from pcbr.services.scheduling.batcher import Batcher
from pcbr.services.service import Service
from pcbr.services.versions import Array
from pcbr.v1 import pcbr_pb2 as pb

SMALL_WINDOW = ("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 65536)
MIB = 1 << 20


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """8 messages of 1 MiB."""
    return random_dataset(tmp_path_factory.mktemp("share"), 8 * MIB, MIB)[0]


@pytest.fixture
def start(dataset, enter):
    def start(*options):
        servers = enter(Servers(dataset, 1, "--metrics=127.0.0.1:0", *options))
        servers[0].id = servers.id
        return servers[0]

    return start


def peak_bytes(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) << 10


def test_the_costliest_call_leaves_half_of_the_queue_to_others(start, enter):
    server = start()
    query = pb.Query(subpackets=1, buckets={"seed": 1, "buckets": 2, "digits": b"\xff"})
    request = pb.RetrieveRequest(dataset_id=bytes.fromhex(server.id), queries=[query] * 1024)
    unread = stub(enter(channel(server.address, *SMALL_WINDOW))).Retrieve(request)
    next(unread)
    assert server.metric("queue_bytes") == 512 * MIB
    assert list(stub(enter(channel(server.address))).Retrieve(selection(server.id, 8)))
    unread.cancel()


@pytest.mark.parametrize(
    ("calls", "block_length", "queries"), [(30, 8, 1), (2, 1, 1024), (40, 2, 1)]
)
def test_unread_answers_take_about_what_the_queue_allows(
    start, enter, calls, block_length, queries
):
    queue_bytes = max(calls * block_length, 64) * MIB
    server = start(f"--max-queue={queue_bytes}")
    clients = [stub(enter(channel(server.address, *SMALL_WINDOW))) for _ in range(calls)]
    for client in clients:
        list(client.Retrieve(selection(server.id, 8)))
    before = peak_bytes(server)
    request = selection(server.id, 8, block_length, queries)
    unread = [client.Retrieve(request) for client in clients]
    for call in unread:
        with suppress(grpc.RpcError):  # the queue may be full
            next(call)
    assert peak_bytes(server) - before < 1.25 * queue_bytes


@pytest.mark.parametrize(("count", "on_the_loop"), [(1, True), (1024, False)])
def test_many_key_queries_are_checked_and_expanded_off_the_loop(monkeypatch, count, on_the_loop):
    threads = {"expand": set(), "decode_query": set()}

    def watch(module, name):
        original = getattr(module, name)

        def watched(*arguments):
            threads[name].add(threading.current_thread())
            return original(*arguments)

        monkeypatch.setattr(module, name, watched)

    watch(keys, "expand")
    watch(wire.requests, "decode_query")
    data = np.zeros((8, 4), np.uint8)
    array = Array(Geometry(data.size, 4), NumpyBackend(data))
    version = Mock(pages={}, dataset=Mock(data=data), array=lambda number: array)
    versions = SimpleNamespace(served={"00": version})
    key = bytes(key_bytes(8))
    query = pb.Query(subpackets=1, keys={"block_length": 1, "start": key, "end": key})
    request = pb.RetrieveRequest(dataset_id=b"\0", queries=[query] * count)
    context = AsyncMock(peer=lambda: "peer")
    with closing(Batcher()) as batcher:
        service = Service(versions, batcher, batcher, Admission(1 << 30, 40), Mock(), "")
        asyncio.run(service._retrieve(request.SerializeToString(), context))
    assert context.write.await_count == 1
    for used in threads.values():
        assert used and (threading.current_thread() in used) == on_the_loop
