"""Reads that arrive together go together. Calls are counted, never time."""

import asyncio
import random
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import fsspec
import pytest
from support.network import lies
from support.network.relay import Relay, flip
from support.processes.running import Servers, eventually, write_folder

from pcbr.client import AsyncClient, Client, UsageError, VerificationError
from pcbr.client.retrieval import joining
from pcbr.client.retrieval.tables import Tables
from pcbr.services.datasets.pack import pack

READERS = 50
TICK_SECONDS = 0.01
FILES = {f"{'x' * 100}/{n:03}": random.Random(n).randbytes(2000) for n in range(400)}
NAMES = list(FILES)
DATA = b"".join(FILES.values())


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("joined")
    pack(write_folder(folder / "files", FILES), folder / "dataset", 256)
    with Servers(folder / "dataset", 2) as started:
        yield started


@pytest.fixture
def clock_without_pauses(monkeypatch):
    """Joining follows a clock that stops whenever the process does, as for garbage collection."""

    def tick():
        while not stop.wait(TICK_SECONDS):
            clock.seconds += TICK_SECONDS

    clock = SimpleNamespace(seconds=0)
    stop = threading.Event()
    monkeypatch.setattr(joining, "monotonic", lambda: clock.seconds)
    threading.Thread(target=tick).start()
    yield
    stop.set()


@pytest.fixture
def relay(servers, clock_without_pauses, enter, monkeypatch, tmp_path):
    """Groups wait far longer than they really do, so that a busy machine splits none."""
    monkeypatch.setattr(joining, "LONE_WAIT_SECONDS", 0.3)
    monkeypatch.setattr(joining, "QUIET_SECONDS", 0.3)
    monkeypatch.setattr(joining, "LONGEST_WAIT_SECONDS", 30)
    monkeypatch.setattr(Tables, "spend", lambda *_: True)
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    relay = enter(Relay(servers.addresses[0]))
    relay.addresses = [relay.address, servers.addresses[1]]
    return relay


def at_once(read, count=READERS):
    """What each reader got, or raised."""
    with ThreadPoolExecutor(count) as pool:
        futures = [pool.submit(read, number) for number in range(count)]
    return [future.exception() or future.result() for future in futures]


def first_arrays(relay):
    return [request.queries[0].array for request in relay.requests]


def test_threads_share_one_call_for_each_block_length(relay, enter):
    client = enter(Client(relay.addresses))
    lengths = [10, 1000] * (READERS // 2)
    got = at_once(lambda n: client.read(999 * n, lengths[n]))
    assert got == [DATA[999 * n :][:length] for n, length in enumerate(lengths)]
    assert first_arrays(relay) == [0, 0]


def test_awaits_share_one_call(relay):
    async def read():
        async with AsyncClient(relay.addresses) as client:
            return await asyncio.gather(*(client.read(999 * n, 99) for n in range(READERS)))

    assert asyncio.run(read()) == [DATA[999 * n :][:99] for n in range(READERS)]
    assert first_arrays(relay) == [0]


@pytest.mark.parametrize("front_end", ["read_file", "open", "cat_file"])
def test_look_ups_share_one_call_and_their_reads_another(relay, enter, front_end):
    client = enter(Client(relay.addresses, window="adaptive"))
    filesystem = fsspec.filesystem("pcbr", servers=relay.addresses, window="adaptive")
    read = {
        "read_file": client.read_file,
        "open": lambda name: client.open(name).read(),
        "cat_file": filesystem.cat_file,
    }[front_end]
    assert at_once(lambda n: read(NAMES[n]), 12) == [FILES[name] for name in NAMES[:12]]
    assert first_arrays(relay) == [16, 0]


def test_one_callers_mistake_fails_no_other(relay, enter):
    client = enter(Client(relay.addresses))
    filesystem = fsspec.filesystem("pcbr", servers=relay.addresses)
    bad, *good = at_once(lambda n: client.read(n - 1, 9), 4)
    assert isinstance(bad, UsageError) and good == [DATA[n:][:9] for n in range(3)]
    bad, *good = at_once(lambda n: filesystem.cat_file(NAMES[n], 0, 9 if n else "9"), 4)
    assert isinstance(bad, TypeError) and good == [FILES[name][:9] for name in NAMES[1:4]]


def test_a_lie_fails_every_reader_of_the_batch(relay, enter):
    client = enter(Client(relay.addresses, "compact"))
    relay.answers = flip()
    assert {type(got) for got in at_once(lambda n: client.read(999 * n, 9), 5)} == {
        VerificationError
    }


def test_a_batch_goes_on_until_its_last_reader_has_cancelled(relay):
    def hold(responses, context):
        answer.wait(20)
        return responses

    def hold_until_called_off(responses, context):
        called_off.append(lies.stall(responses, context))
        return responses

    async def cancel_some(client, cancelled):
        relay.requests.clear()
        reads = [asyncio.create_task(client.read(n, 9)) for n in range(3)]
        await asyncio.to_thread(eventually, lambda: relay.requests)
        for read in reads[:cancelled]:
            read.cancel()
        await asyncio.wait(reads[:cancelled])
        return reads

    async def run():
        async with AsyncClient(relay.addresses) as client:
            relay.answers = hold
            reads = await cancel_some(client, 2)
            answer.set()
            assert await reads[2] == DATA[2:11]
            relay.answers = hold_until_called_off
            await cancel_some(client, 3)
            await asyncio.to_thread(eventually, lambda: called_off, 20)

    answer = threading.Event()
    called_off = []
    asyncio.run(run())


@pytest.mark.parametrize(("scheme", "joined_as"), [("auto", "buckets"), ("shares", "selection")])
def test_under_shares_joined_reads_never_go_as_buckets(relay, enter, scheme, joined_as):
    def kinds():
        queries = [query for request in relay.requests for query in request.queries]
        relay.requests.clear()
        return {query.WhichOneof("matrix") for query in queries}

    client = enter(Client(relay.addresses, scheme))
    client.retrieve_many(range(200), 1)
    assert kinds() == {"buckets"}
    assert at_once(lambda n: client.retrieve(n, 1), 200)[7] == DATA[7 * 256 :][:256]
    assert kinds() == {joined_as}


def test_a_lone_reader_waits_two_milliseconds_at_most_and_the_main_thread_not_at_all(
    shared, enter, monkeypatch
):
    waits = []
    sleep = joining.sleep
    monkeypatch.setattr(joining, "sleep", lambda seconds: waits.append(seconds) or sleep(seconds))
    client = enter(Client(shared.addresses))
    assert client.read(0, 9) == shared.data[:9] and not waits
    assert at_once(lambda n: client.read(0, 9), 1) == [shared.data[:9]] and sum(waits) <= 0.002
