"""The ladder, sharing between readers, and stopping. Calls and bytes are counted, never time."""

import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
from support.network import lies
from support.network.link import Link
from support.network.relay import Relay, flip, honest
from support.processes.running import Listener, Servers, eventually, flags, http_get, write_folder

from pcbr.client import Client, FileInfo, UsageError, VerificationError
from pcbr.client.files import ladder, window_cache
from pcbr.core.geometry import Geometry
from pcbr.services.datasets.pack import pack

DATA = random.Random(0).randbytes(400_000)
BLOCKS = 2, 5, 17, 65  # messages of 100 bytes, for the ladder's four steps


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adaptive")
    files = {"a short one": DATA[:733], "long": DATA}
    pack(write_folder(folder / "files", files), folder / "dataset", 100)
    with Servers(folder / "dataset", 2) as started:
        yield started


@pytest.fixture
def relay(servers, enter, monkeypatch):
    monkeypatch.setattr(ladder, "_TOP_BYTES", 6400)
    relay = enter(Relay(servers.addresses[0]))
    relay.team = [relay.address, servers.addresses[1]]
    monkeypatch.setenv("PCBR_DATASET", servers.id)  # whole tables, so that calls hold data alone
    return relay


@pytest.fixture
def client(servers, relay, enter):
    return enter(Client(relay.team, "compact", dataset=servers.id, window="Adaptive"))


def settled(relay):
    """The lengths of the blocks of each call since the last time, once none is under way."""
    eventually(lambda: all(each.name != "pcbr-joined" for each in threading.enumerate()))
    return sorted([length for _, length, _ in queries] for _, queries in relay.seen())


def test_a_scattered_read_is_one_short_block_at_any_alignment(client, relay):
    file = client.open("long")
    for offset in 0, 1099, 5050, 399_950, 900_000:
        file.seek(offset)
        assert file.read(100) == DATA[offset : offset + 100] and settled(relay) == [[2]]
    file.seek(20_001)
    assert file.read(1500) == DATA[20_001:21_501] and settled(relay) == [[17]]


@pytest.mark.parametrize("name", ["long", "a short one"])
@pytest.mark.parametrize("first", [0, 33, 99])
def test_a_run_climbs_by_its_length_alone_even_at_a_files_end(client, relay, name, first):
    file, fetched = client.open(name), []
    file.seek(first)
    for at in range(first, first + 600, 50):
        assert file.read(50) == DATA[at : at + 50]
        fetched.append(settled(relay))
    assert fetched == [[[2]], [], [[5], [17]], *[[]] * 7, [[65]], []]
    file.seek(100_000)
    file.read(1)
    assert settled(relay) == [[2]]


def test_readers_of_one_file_keep_their_own_runs(client, relay):
    windows, file = client.windows(), client.stat("long")
    for step in range(0, 15_000, 100):
        for start in step + 7, step + 200_000:
            assert windows.read(file, start, start + 100) == DATA[start : start + 100]
    assert settled(relay) == [[length] for length in sorted((*BLOCKS, 65, 65, 65) * 2)]


def test_scattered_ranges_that_arrive_together_are_one_batch(relay):
    files = fsspec.filesystem("pcbr", servers=relay.team, window="adaptive", scheme="compact")
    starts = list(range(50, 300_000, 10_000))
    found = files.cat_ranges(["long"] * 30, starts, [start + 90 for start in starts])
    assert found == [DATA[start : start + 90] for start in starts] and settled(relay) == [[2] * 30]


@pytest.mark.parametrize("window", ["adaptive", 700])
def test_right_bytes_for_threads_that_read_at_random_through_a_small_cache(
    client, monkeypatch, window
):
    def work(seed):
        rng, at = random.Random(seed), 0
        for _ in range(25):
            at = rng.choice([at, at, at + 9, rng.randrange(410_000)])
            size = rng.choice([1, 99, 100, 101, 3000])
            assert windows.read(file, at, at + size) == DATA[at : at + size]
            assert b"".join(windows.stream(file, at, at + 2 * size)) == DATA[at : at + 2 * size]
            at += size

    monkeypatch.setattr(window_cache, "CACHE_BYTES", 30_000)
    windows, file = client.windows(window), client.stat("long")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert windows.read(file, -5000, -9) == DATA[-5000:-9] and windows._cache._bytes <= 8 * 6400


@pytest.mark.parametrize("window", ["adaptive", 700])
def test_one_window_is_shared_and_different_ones_overlap(client, relay, window):
    windows, file = client.windows(window), client.stat("long")
    both = threading.Barrier(2, timeout=20)
    relay.answers = lambda responses, context: (both.wait(), responses)[1]
    with ThreadPoolExecutor(7) as pool:
        sharing = [pool.submit(windows.read, file, 7, 16) for _ in range(7)]
        eventually(lambda: relay.requests)  # or the next read would join their batch
        assert windows.read(file, 9000, 9009) == DATA[9000:9009]
    assert [each.result() for each in sharing] == [DATA[7:16]] * 7 and len(settled(relay)) == 2


def test_a_failed_window_is_asked_for_again(client, relay):
    file, relay.answers = client.open("long"), flip()
    with pytest.raises(VerificationError):
        file.read(9)
    relay.answers = honest
    assert file.read(9) == DATA[:9]


class Stall:
    """Holds all calls but the first few, and counts those that the client has ended."""

    def __init__(self, relay, after):
        self.relay, self.after, self.ended, relay.answers = relay, after, 0, self

    def __call__(self, responses, context):
        if self.relay.requests[-1].queries[0].selection.block_length > self.after:
            self.ended += bool(lies.stall(responses, context))
        return responses


def test_closing_a_file_ends_the_window_on_its_way(client, relay):
    with client.open("long") as file:
        file.read(600)
        file.read(1100)
        settled(relay)
        stall = Stall(relay, 0)
        file.read(6400)
        eventually(lambda: relay.requests)
    eventually(lambda: stall.ended)
    assert settled(relay) == [[65]] and len(client.servers) == 2


@pytest.mark.parametrize("window", ["adaptive", "1 kB"])
def test_the_gateway_stops_fetching_when_its_client_hangs_up(relay, enter, window):
    options = "--listen=127.0.0.1:0", f"--window={window}", "--scheme=compact", *flags(relay.team)
    gateway, stall = enter(Listener("gateway", *options)), Stall(relay, 0)
    host, port = gateway.address.split(":")
    with socket.create_connection((host, int(port))) as connection:
        connection.sendall(b"GET /long HTTP/1.1\r\nHost: localhost\r\n\r\n")
        eventually(lambda: relay.requests)
    eventually(lambda: stall.ended, 20)
    relay.answers = honest
    assert http_get(f"http://{gateway.address}/nothing") == 404 and "ERROR" not in gateway.log
    assert "adaptive" in gateway.log and "download" in gateway.log


def test_the_default_is_never_longer_than_the_largest_file(folder_servers, shared, enter):
    assert enter(Client(folder_servers.addresses)).windows().sizes == (20_007,)
    client = enter(Client(shared.addresses))
    assert client.windows().sizes == (65_536,)
    assert client.windows("adaptive").sizes == (1001, 4004, 16_016, 64_064, len(shared.data))


@pytest.mark.parametrize(("typed", "size"), [('"4 kB"', 4000), ("512", 512), ('"adaptive"', 1001)])
def test_the_window_in_a_config_file(shared, enter, tmp_path, typed, size):
    (path := tmp_path / "pcbr.toml").write_text(f"servers = {shared.addresses}\nwindow = {typed}")
    assert enter(Client.from_config(path)).windows().sizes[0] == size
    for wrong in "adaptiv", "65MiB", 0, 1.5:
        with pytest.raises(UsageError, match="or adaptive"):
            Client.from_config(path, window=wrong)


def test_the_tables_and_the_first_read_share_a_round_trip(shared, enter, tmp_path, monkeypatch):
    def together(responses, context):
        all_three.wait()
        return responses

    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    all_three = threading.Barrier(3, timeout=20)
    relay = enter(Relay(shared.addresses[0], table=together, answers=together))
    client = enter(Client([relay.address, shared.addresses[1]]))
    assert client.read(5, 9) == shared.data[5:14]


def test_a_scattered_page_costs_its_block_and_little_more_on_the_wire(servers, enter):
    links = [enter(Link(address)) for address in servers.addresses]
    file = enter(Client([link.address for link in links], dataset=servers.id)).open(
        "long", window="adaptive"
    )
    file.read(1)
    before = sum(link.up.bytes + link.down.bytes for link in links)
    file.seek(200_000)
    file.read(100)
    queries, answers = 2 * 501, 2 * 2 * 100
    assert sum(link.up.bytes + link.down.bytes for link in links) - before < queries + answers + 600


def test_only_a_long_run_reaches_the_top_step():
    sizes, climbed = ladder.ladder(Geometry(1 << 30, 16 << 10), 1 << 30), [(16 << 10, 0)]
    for _ in range(11):
        climbed.append(ladder.climb(sizes, *climbed[-1]))
    assert [size >> 10 for size, _ in climbed] == [
        16,
        64,
        256,
        1024,
        *[4096] * 4,
        8192,
        8192,
        16384,
        16384,
    ]


def test_a_window_that_appears_between_two_looks(client, monkeypatch):
    windows, file = client.windows(), client.stat("long")
    windows.read(file, 900, 1200)
    find, misses = windows._cache.find, [None]
    monkeypatch.setattr(windows._cache, "find", lambda *a: misses.pop() if misses else find(*a))
    assert windows.read(file, 1000, 2000) == DATA[1000:2000]


def test_a_whole_file_takes_the_step_of_its_size_class_as_an_absent_name_would(client, relay):
    for size in 65, 100, 128:  # one class, with the step of 100 bytes in the middle of it
        assert client.windows().read(FileInfo("a short one", 0, size)) == DATA[:size]
        assert settled(relay) == [[5]]
