"""Look-ups in a table of records, through real servers."""

import asyncio
import random
from collections import defaultdict

import pytest
from support.network.lies import flip_in
from support.network.relay import Relay
from support.processes.running import Servers, succeeds

from pcbr.client import AsyncClient, Client, DatasetError, UsageError, VerificationError
from pcbr.client.records import table as table_module
from pcbr.client.retrieval.tables import Tables
from pcbr.core.formats.records import FILE_NAME, Header
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack

RECORDS = {f"key {n}": "v" * random.Random(n).randrange(200) for n in range(8000)}
RECORDS |= {"007": "007", "caf\u00e9": "composed"}
KEYS = ["key 0", "absent", "key 7999", "key 0", "7", "007", "caf\u00e9", "KEY 1", b"key 1"]


def expected(key):
    value = RECORDS.get(key.decode() if isinstance(key, bytes) else key)
    return None if value is None else value.encode()


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    lines = [f"{key},{value}\n" for key, value in RECORDS.items()]
    (folder / "table.csv").write_text("".join(lines), "utf-8")
    succeeds("pack", folder / "table.csv", "--records", "--key=1", "-o", folder / "dataset")
    with Servers(folder / "dataset", 2) as started:
        yield started


@pytest.fixture
def relay(servers, enter, tmp_path, monkeypatch):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(Tables, "spend", lambda *_: True)
    relay = enter(Relay(servers.addresses[0]))
    relay.addresses = [relay.address, servers.addresses[1]]
    return relay


def calls(relay):
    seen = [
        [(q.array, q.extent.first, q.extent.count, q.ByteSize()) for q in request.queries]
        for request in relay.requests
    ]
    relay.requests.clear()
    return seen


def header_of(dataset):
    opened = open_dataset(dataset)
    return Header.parse(opened.data[0].tobytes(), opened.manifest.geometry)


@pytest.mark.parametrize("scheme", ["auto", "keys", "shares"])
def test_every_key_is_one_call_of_one_size_and_one_verdict(relay, enter, scheme):
    client = enter(Client(relay.addresses, scheme))
    assert client.lookup_many([]) == [] and len(calls(relay)) == 1  # the header, once
    views = []
    for key in KEYS:
        assert client.lookup(key) == expected(key)
        views.append(calls(relay))
    assert len(views[0]) == 1 and views == [views[0]] * len(KEYS)
    for position in 0, -1:
        relay.answers = flip_in(0, position)
        for key in KEYS:
            with pytest.raises(VerificationError):
                client.lookup(key)


def test_a_batch_shows_only_how_many_keys_it_has(relay, enter):
    client = enter(Client(relay.addresses))
    client.lookup("absent")
    calls(relay)
    views = []
    for keys in list(RECORDS)[:200], ["key 5"] * 200, [f"no {n}" for n in range(200)]:
        assert client.lookup_many(keys) == [expected(key) for key in keys]
        views.append(calls(relay))
    assert len(views[0]) == 1 and views == [views[0]] * 3


def test_every_record_is_found(relay):
    async def look_up():
        async with AsyncClient(relay.addresses) as client:
            return await client.lookup("007"), await client.lookup_many(RECORDS)

    assert asyncio.run(look_up()) == (b"007", [expected(key) for key in RECORDS])


def test_with_regions_the_keys_of_one_region_look_alike(servers, relay, enter):
    header = header_of(servers.dataset)
    client = enter(Client(relay.addresses, region=256 * header.message_bytes))
    client.lookup("absent")
    calls(relay)
    views = defaultdict(list)
    for key in [*KEYS, *(f"{kind} {n}" for kind in ("key", "no") for n in range(15))]:
        assert client.lookup(key) == expected(key)
        (view,) = calls(relay)
        views[view[0][1]].append(view)
    assert len(views) > 1 and all(each == [each[0]] * len(each) for each in views.values())


@pytest.mark.parametrize("key", ["", b"x" * 65_536, 7, None, "\ud800"])
def test_a_key_that_no_table_can_hold_is_an_error_before_any_call(relay, enter, key):
    client = enter(Client(relay.addresses))
    with pytest.raises(UsageError, match="a key"):
        client.lookup_many(["key 0", key])
    assert not relay.requests


def test_a_dataset_of_files_is_no_table(shared, enter):
    with pytest.raises(UsageError, match="no table"):
        enter(Client(shared.addresses)).lookup("data.bin")


def test_a_malformed_block_is_an_error_after_all_batches(servers, enter, tmp_path):
    header = header_of(servers.dataset)
    table = open_dataset(servers.dataset).data.copy()
    table[header.locate(b"key 0").start, :2] = 0xFE
    (tmp_path / FILE_NAME).write_bytes(table.tobytes())
    pack(tmp_path / FILE_NAME, tmp_path / "bad", header.message_bytes)
    bad = enter(Servers(tmp_path / "bad", 2))
    relay = enter(Relay(bad.addresses[0]))
    client = enter(Client([relay.address, bad.addresses[1]], "compact", dataset=bad.id))
    with pytest.raises(DatasetError, match="outside its message"):
        client.lookup_many(list(RECORDS)[:1100])
    assert sum(len(request.queries) for request in relay.requests) == 1 + 1100


def test_the_search_of_a_block_uses_up_a_budget_that_ignores_the_key(servers, enter, monkeypatch):
    waits = []
    monkeypatch.setattr(table_module, "perf_counter", lambda: 0)
    monkeypatch.setattr(table_module, "sleep", waits.append)
    client = enter(Client(servers.addresses))
    client.lookup_many(KEYS)
    client.lookup("absent")
    assert waits[0] > 0 and waits == [waits[0]] * (len(KEYS) + 1)
