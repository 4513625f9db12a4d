"""A small request that expands to much."""

import tracemalloc
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from support.kernels.backend_suite import buckets
from support.network.relay import channel, stub
from support.processes.running import Servers, random_dataset
from support.schemes import reference

from pcbr.core.geometry import Geometry
from pcbr.core.query import MAX_BUCKETS, BucketQuery
from pcbr.core.schemes.keys import Keys
from pcbr.core.schemes.randomness import Randomness
from pcbr.gpu_kernels import expansion
from pcbr.gpu_kernels.native import NativeBackend
from pcbr.gpu_kernels.split import SplitBackend, shard_ranges
from pcbr.services.scheduling import chunks
from pcbr.services.version import Array, Extent
from pcbr.v1 import pcbr_pb2 as pb


def whole(geometry, on_gpu=False):
    return Extent(Array(geometry, SimpleNamespace(on_gpu=on_gpu)), range(geometry.messages))


def test_pieces_and_shards_add_up(monkeypatch):
    monkeypatch.setattr(expansion, "PIECE_MESSAGES", 16)
    rng = np.random.default_rng(0)
    data, query = rng.integers(0, 256, (101, 9), np.uint8), buckets(rng, 101, 11, 4).part(2, 7)
    shards = {each: NativeBackend(data[each.start : each.stop], 1) for each in shard_ranges(101, 3)}
    assert np.array_equal(SplitBackend(shards).answer([query])[0], reference.answer(query, data))


def test_memory_is_what_the_queue_is_charged_at_the_most_messages():
    data, everything = np.ones((1 << 24, 1), np.uint8), np.full(1 << 21, 255, np.uint8)
    query = BucketQuery(1, 7, MAX_BUCKETS, 0, MAX_BUCKETS, everything)
    tracemalloc.start()
    (answer,) = NativeBackend(data, 1).answer([query])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < expansion.PIECE_MESSAGES * expansion.BYTES_PER_MESSAGE
    assert answer.sum() % 2 == 0 and 0.45 < answer.mean() < 0.55


def test_the_queue_is_charged_for_the_work(tmp_path, enter):
    servers = enter(Servers(random_dataset(tmp_path, 1 << 20, 1 << 17)[0], 1, "--max-queue=128MiB"))
    query = pb.Query(subpackets=1, buckets={"seed": 1, "buckets": 14, "digits": b"\xff"})
    request = pb.RetrieveRequest(dataset_id=bytes.fromhex(servers.id), queries=[query] * 40)
    service = stub(enter(channel(servers.addresses[0], ("grpc.http2.bdp_probe", 0))))
    unread = service.Retrieve(request)
    next(unread)
    with pytest.raises(grpc.RpcError, match="RESOURCE_EXHAUSTED"):
        next(service.Retrieve(request))
    unread.cancel()


def test_the_queue_is_not_charged_for_an_expansion_on_the_card():
    geometry = Geometry(64 << 30, 16 << 10)
    tables = [BucketQuery(1, seed, 80, 0, 80, None) for seed in range(4)]
    on_cpu, on_gpu = (
        chunks.room_needed((table, whole(geometry, on_gpu)) for table in tables)
        for on_gpu in (False, True)
    )
    assert on_cpu - on_gpu == 40 << 20 and on_gpu == 11 << 20


def test_keys_are_charged_as_expanded_and_expand_a_portion_at_a_time():
    geometry = Geometry(1 << 30, 64)
    (query_set,) = Keys(2, geometry.messages, 64, 1).query_sets(0, Randomness())
    queries = [query_set.queries[0]] * 1024
    charged = chunks.room_needed((query, whole(geometry)) for query in queries)
    tracemalloc.start()
    first = next(chunks.cut_into_chunks(queries, geometry))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 60 << 20 < peak < charged - (128 << 20) and len(first) == 31
