"""Queries that cover only some messages of their array, through real servers."""

import os

import grpc
import numpy as np
import pytest
from support.kernels.backend_suite import buckets, selections, sparse
from support.network.relay import channel, stub
from support.processes.running import Servers, random_dataset
from support.schemes import reference
from support.schemes.in_memory import seeded

from pcbr.core.formats import wire
from pcbr.core.schemes.keys import Keys
from pcbr.gpu_kernels import paging
from pcbr.services.datasets.dataset import open_dataset
from pcbr.v1 import pcbr_pb2 as pb

MESSAGES = 2200
MESSAGE_BYTES = 50
LIMIT = 63  # the longest extent of regions of 32 messages


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extents")
    return open_dataset(random_dataset(folder, MESSAGES * MESSAGE_BYTES, MESSAGE_BYTES)[0])


@pytest.fixture(scope="module")
def limited(dataset):
    """The stub of a server whose regions may have 32 messages."""
    with (
        Servers(dataset.path, 1, "--max-region=1KiB") as servers,
        channel(servers.addresses[0]) as connection,
    ):
        yield stub(connection)


def of_every_encoding(rng, messages):
    block_length = min(3, messages)
    yield from selections(rng, 2, messages, 3, block_length)
    yield sparse(rng, messages, 2, [1, messages])
    yield buckets(rng, messages, 5, 2)
    yield next(Keys(2, messages, MESSAGE_BYTES, block_length).query_sets(0, seeded())).queries[0]


def request_for(dataset, placed_queries):
    serialized = wire.encode_dataset_id(dataset.manifest.id)
    for array, extent, query in placed_queries:
        serialized += wire.encode_query(query, len(extent), array, extent)
    return pb.RetrieveRequest.FromString(serialized)


def check_answers(service, dataset, placed_queries):
    arrays = {0: dataset.data, **dataset.derive().arrays}
    answers = [b""] * len(placed_queries)
    for response in service.Retrieve(request_for(dataset, placed_queries)):
        for piece in response.answers:
            answers[piece.query] += piece.data
    for answer, (array, extent, query) in zip(answers, placed_queries, strict=True):
        covered = arrays[array][extent.start : extent.stop]
        assert answer == reference.answer(query, covered).tobytes(), (array, extent, query)


def refusal(service, request):
    with pytest.raises(grpc.RpcError) as caught:
        list(service.Retrieve(request))
    assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    return caught.value.details()


@pytest.mark.parametrize("backend", ["native", "numpy"])
def test_every_encoding_is_answered_for_any_extent_of_any_array(dataset, enter, backend):
    servers = enter(Servers(dataset.path, 1, f"--backend={backend}"))
    rng = np.random.default_rng(0)
    places = [(0, range(3, 140)), (0, range(4, 141)), (0, range(3, 140))]
    for array, data in {0: dataset.data, **dataset.derive().arrays}.items():
        length = len(data)
        places += [(array, range(1)), (array, range(length - 1, length))]
        places.append((array, range(length * 9 // 10, length)))
    placed_queries = [
        (array, extent, query)
        for array, extent in places
        for query in of_every_encoding(rng, len(extent))
    ]
    check_answers(stub(enter(channel(servers.addresses[0]))), dataset, placed_queries)


@pytest.mark.parametrize(
    ("array", "first", "count", "reason"),
    [
        (0, 0, 0, "its extent is empty"),
        (0, MESSAGES - 7, 8, "must lie within"),
        (0, 2**32 - 1, 8, "must lie within"),
        (0, 1, 2**32 - 1, "must lie within"),
        (1, 64, 8, "must lie within"),
        (0, 0, 9, "digits must be 2 bytes"),
    ],
)
def test_bad_extents_are_refused(dataset, limited, array, first, count, reason):
    query = pb.Query(
        subpackets=1,
        array=array,
        extent={"first": first, "count": count},
        selection={"block_length": 1, "digits": b"\x01"},
    )
    request = pb.RetrieveRequest(dataset_id=bytes.fromhex(dataset.manifest.id), queries=[query])
    assert reason in refusal(limited, request)


def test_max_region_is_announced_and_limits_only_the_messages(dataset, limited):
    assert limited.Describe(pb.DescribeRequest()).limits.max_extent_messages == LIMIT

    def placed(array, extent):
        return [(array, extent, selections(np.random.default_rng(0), 1, len(extent))[0])]

    check_answers(limited, dataset, placed(0, range(5, 5 + LIMIT)) + placed(1, range(LIMIT + 1)))
    assert "--region" in refusal(limited, request_for(dataset, placed(0, range(LIMIT + 1))))
    whole = request_for(dataset, placed(0, range(MESSAGES)))
    whole.queries[0].ClearField("extent")
    assert "--region" in refusal(limited, whole)


def test_a_request_of_many_small_extents_is_answered_together(dataset, limited):
    rng = np.random.default_rng(0)
    extents = [range(first, first + 9) for first in range(0, 2000, 2)]
    placed_queries = [(0, extent, selections(rng, 1, 9)[0]) for extent in extents]
    check_answers(limited, dataset, placed_queries)
    assert len(list(limited.Retrieve(request_for(dataset, placed_queries)))) == 1


def test_only_the_extent_is_read_from_disk(tmp_path, enter):
    message_bytes = 64 << 10
    path = random_dataset(tmp_path, 256 * message_bytes, message_bytes)[0]
    servers = enter(Servers(path, 1, "--max-region=2MiB"))
    service = stub(enter(channel(servers.addresses[0])))
    dataset = open_dataset(path)
    extent = range(37, 70)
    (query,) = selections(np.random.default_rng(0), 1, len(extent))

    # The system keeps pages that a process has mapped, as the server did to check them. To cut
    # the file short and write it again drops those too.
    content = (path / "messages").read_bytes()
    (path / "messages").chmod(0o600)
    with open(path / "messages", "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def messages_in_memory():
        return [number for number, row in enumerate(dataset.data) if paging.is_in_memory(row)]

    could_evict = not messages_in_memory()  # a file system in memory has no disk to read from
    check_answers(service, dataset, [(0, extent, query)])
    if could_evict:
        assert messages_in_memory() == list(extent)
