"""Regions, through real servers."""

import asyncio
import io
import pickle
import random

import fsspec
import pytest
from support.network.lies import flip_in
from support.network.relay import Relay
from support.processes.running import Servers, write_folder

from pcbr.client import AsyncClient, Client, NoSuchFileError, UsageError, VerificationError
from pcbr.client.downloads import writing
from pcbr.client.retrieval.tables import Tables
from pcbr.services.datasets.pack import pack
from pcbr.v1 import pcbr_pb2 as pb

SIZE = 17
REGION = 128 * SIZE
FILES = {f"{'x' * 200}/{n:03}": random.Random(n).randbytes(40) for n in range(100)}
FILES["y"] = random.Random(0).randbytes(40_000)
DATA = b"".join(FILES.values())
MESSAGES = -(-len(DATA) // SIZE)  # 20 regions, of which the last has 157 messages


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regions")
    pack(write_folder(folder / "files", FILES), folder / "dataset", SIZE)
    with Servers(folder / "dataset", 3) as started:
        yield started


@pytest.fixture
def relay(servers, enter, tmp_path, monkeypatch):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(Tables, "spend", lambda *_: True)
    relay = enter(Relay(servers.addresses[0]))
    relay.addresses = [relay.address, *servers.addresses[1:]]
    return relay


@pytest.fixture
def connect(relay, enter):
    def connect(scheme="auto", count=2, region=REGION, **options):
        return enter(Client(relay.addresses[:count], scheme, region=region, **options))

    return connect


def calls(relay):
    """For each call since the last time, each query's array, extent and size."""
    seen = [
        [(q.array, q.extent.first, q.extent.count, q.ByteSize()) for q in request.queries]
        for request in relay.requests
    ]
    relay.requests.clear()
    return seen


def data_extents(relay):
    return [(first, count) for call in calls(relay) for array, first, count, _ in call if not array]


def block(start, count):
    return DATA[start * SIZE : (start + count) * SIZE]


def starts_of_regions(count):
    """The first, second, a middle and the last start of the first, a middle and the last region."""
    bounds = (0, 127), (1024, 1151), (2432, MESSAGES - count)
    return [(first, first + 1, first + 70, last) for first, last in bounds]


@pytest.mark.parametrize(
    ("scheme", "servers_used", "count"),
    [("auto", 2, 2), ("compact", 3, 3), ("shares", 3, 1), ("keys", 2, 5), ("capacity", 2, 16)],
)
def test_all_starts_of_a_region_look_alike(relay, connect, scheme, servers_used, count):
    client = connect(scheme, servers_used)
    for starts in starts_of_regions(count):
        views = []
        for start in starts:
            assert client.retrieve(start, count) == block(start, count)
            views.append(calls(relay))
        assert views == [views[0]] * len(starts)
        ((first_query, *_, last_query),) = views[0]
        assert first_query[1] == starts[0] and 128 <= first_query[2] < 256 and last_query[0] == 2


@pytest.mark.parametrize("level", [0, 1, 2])
def test_a_corrupted_byte_fails_for_every_start_of_every_region(relay, connect, level):
    client = connect("compact")
    for position in 0, -1:
        relay.answers = flip_in(level, position)
        for start in (start for starts in starts_of_regions(2) for start in starts):
            with pytest.raises(VerificationError):
                client.retrieve(start, 2)


@pytest.mark.parametrize("pinned", [False, True])
def test_a_batch_is_one_call_in_ascending_regions_with_one_verdict(servers, relay, connect, pinned):
    client = connect(dataset=servers.id if pinned else None)
    crowded = random.Random(0).choices(range(128, 256), k=200)
    starts = [2500, *crowded, 5, 1279, 6]
    assert client.retrieve_many(starts, 2) == [block(start, 2) for start in starts]
    assert len(relay.requests) == 1
    assert data_extents(relay) == [(0, 129)] * 2 + [(128, 129)] * 4 + [(1152, 129), (2432, 157)]
    for query in 0, -1:
        relay.answers = flip_in(query, 0)
        with pytest.raises(VerificationError):
            client.retrieve_many(starts, 2)


def test_a_long_block_widens_its_region_and_may_go_through_a_file(relay, connect, monkeypatch):
    monkeypatch.setattr(writing, "BATCH_BYTES", 0)
    output = io.BytesIO()
    connect("compact").download(output, offset=20_000, length=500)
    assert output.getvalue() == DATA[20_000:20_500] and data_extents(relay) == [(1024, 256 + 30)]


@pytest.mark.parametrize("window", [None, "adaptive"])
def test_no_window_widens_its_region(relay, connect, window):
    with connect().open("y", window=window) as file:
        assert b"".join(iter(lambda: file.read(999), b"")) == FILES["y"]
    assert {count for _, count in data_extents(relay)} <= {*range(128, 144), 157}
    with pytest.raises(UsageError, match="smaller window, or a larger region"):
        connect().windows(REGION // 8)


def test_names_are_looked_up_everywhere_and_an_absent_one_is_read_anywhere(relay, connect):
    client = connect()
    regions = []
    for number in [*range(8), *range(8)]:
        with pytest.raises(NoSuchFileError):
            client.download(io.BytesIO(), f"absent {number}", offset=0, length=9)
        look_up, read = calls(relay)
        assert {query[:3] for query in look_up} == {(16, 0, 0)}
        regions.append(read[0][1])
    assert regions[:8] == regions[8:] and len(set(regions)) > 1


def describing(features=None, max_extent=0):
    def describe(description, context):
        description.limits.max_extent_messages = max_extent
        if features is not None:
            description.features[:] = features
        return description

    return describe


@pytest.mark.parametrize("region", [None, 4 * REGION])
def test_a_server_cannot_turn_regions_on_or_shrink_them(relay, connect, monkeypatch, region):
    monkeypatch.setenv("PCBR_REGION", str(REGION))
    relay.description = describing(max_extent=255)
    with Client.from_config(environment=True, servers=relay.addresses, region=region) as client:
        for read in lambda: client.read(0, 9), lambda: client.read_many([0, 30_000], 9):
            with pytest.raises(UsageError, match="--region"):
                read()
    assert not relay.requests and connect().read(0, 9) == DATA[:9]


def test_too_wide_a_plan_fails_whichever_region_is_read(relay, connect):
    relay.description = describing(max_extent=150)  # only the last region is wider
    with pytest.raises(UsageError, match="--region"):
        connect().read(0, 9)


def test_an_older_server_gets_queries_over_the_whole_dataset(relay, connect, caplog):
    relay.description = describing([pb.FEATURE_BUCKETS, pb.FEATURE_KEYS])
    client = connect()
    assert client.region is None
    assert [client.read(at, 9) for at in (0, 30_000)] == [DATA[:9], DATA[30_000:30_009]]
    assert not any(q.HasField("extent") for request in relay.requests for q in request.queries)
    assert caplog.text.count("too old for regions") == 1


def test_every_way_to_give_a_region_and_every_pickle_keeps_it(relay, connect, tmp_path):
    async def read_awaited():
        async with AsyncClient(relay.addresses, region=REGION) as client:
            assert client.region == REGION
            return await client.read(4000, 9)

    config = tmp_path / "pcbr.toml"
    config.write_text(f"servers = {relay.addresses}\nregion = {REGION}")
    filesystem = fsspec.filesystem("pcbr", servers=relay.addresses, region=f"{REGION} B")
    reads = [
        lambda: Client.from_config(config).read(4000, 9),
        lambda: pickle.loads(pickle.dumps(connect())).read(4000, 9),
        lambda: asyncio.run(read_awaited()),
        lambda: filesystem.cat_file("y", 0, 9),
        lambda: pickle.loads(pickle.dumps(filesystem.open("y"))).read(9),
    ]
    for read in reads:
        assert read() == DATA[4000:4009]
        assert [first for first, _ in data_extents(relay)] == [128]
