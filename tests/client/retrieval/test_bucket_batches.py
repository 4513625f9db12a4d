"""Large batches through real servers."""

import io
import random

import fsspec
import pytest
from support.network.relay import Relay, flip
from support.processes.running import Servers, flags, random_dataset, succeeds

from pcbr.client import Client, VerificationError
from pcbr.client.retrieval import batches
from pcbr.core.schemes.buckets import Bucketed

SIZE, MESSAGES = 100, 3000


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    path, data = random_dataset(tmp_path_factory.mktemp("wide"), SIZE * MESSAGES - 30, SIZE)
    with Servers(path, 3) as servers:
        servers.data = data
        yield servers


@pytest.fixture
def relays(wide, enter):
    enter(Client(wide.addresses, dataset=wide.id)).read(0, 1)  # caches the tables
    return [enter(Relay(address)) for address in wide.addresses]


def addresses(relays):
    return [relay.address for relay in relays]


def shapes(relay):
    requests, relay.requests = relay.requests, []
    return [(r.ByteSize(), [query.buckets.buckets for query in r.queries]) for r in requests]


@pytest.mark.parametrize(("scheme", "count"), [("auto", 2), ("auto", 3), ("shares", 3)])
def test_every_set_is_right_and_looks_the_same(wide, relays, enter, scheme, count):
    client, last = enter(Client(addresses(relays[:count]), scheme)), MESSAGES - 3
    sets = {
        "random": random.Random(0).choices(range(last), k=300),
        "strided": range(0, 2400, 8),
        "repeated": [last] * 300,
        "overlapping": range(300),
        "adjacent": range(last, last - 900, -3),
    }
    views = []
    for starts in sets.values():
        assert client.retrieve_many(starts, 3) == [
            wide.data[SIZE * s :][: 3 * SIZE] for s in starts
        ]
        views.append([shapes(relay) for relay in relays[:count]])
    assert all(view == views[0] for view in views)
    assert [buckets for _, buckets in views[0][0]] == [[263] * 4]


def test_a_batch_larger_than_the_dataset(wide, relays, enter):
    starts = [number % MESSAGES for number in range(20_000)]
    blocks = enter(Client(addresses(relays[:2]))).iter_many(starts, 1)
    assert list(blocks) == [wide.data[SIZE * start :][:SIZE] for start in starts]
    assert [buckets for _, buckets in shapes(relays[0])] == [[861] * 4] * 2


def test_every_front_end_uses_it(wide, relays, enter):
    team, offsets = addresses(relays[:2]), [*range(7, 300_000, 1500), 10**9]
    expected = [wide.data[offset : offset + 150] for offset in offsets]
    assert enter(Client(team)).read_many(offsets, 150) == expected
    files = fsspec.filesystem("pcbr", servers=team, window=500)
    ends = [offset + 150 for offset in offsets]
    assert files.cat_ranges(["data.bin"] * len(offsets), offsets, ends) == expected
    listed = "\n".join(map(str, range(200))).encode()
    assert (
        succeeds("get", *flags(team), "--starts=-", "--count=1", input=listed) == wide.data[:20000]
    )
    assert [len(buckets) * all(buckets) for _, buckets in shapes(relays[0])] == [4, 4, 4]


def test_a_named_scheme_or_one_older_server_gets_plain_queries(wide, relays, enter):
    def older(description, context):
        del description.features[:]
        return description

    enter(Client(addresses(relays), "compact")).retrieve_many(range(300), 1)
    relays[2].description = older
    blocks = enter(Client(addresses(relays))).retrieve_many(range(300), 1)
    assert b"".join(blocks) == wide.data[: 300 * SIZE]
    assert sorted(buckets for _, buckets in shapes(relays[0])) == [[0] * 44] * 2 + [[0] * 256] * 2


def test_a_wrong_bit_in_any_row_fails_whether_or_not_it_is_used(relays, enter):
    client = enter(Client(addresses(relays[:2])))
    for row in range(0, 35, 5):  # one start, repeated, uses one of 140 rows
        relays[0].answers = flip(row * SIZE)
        with pytest.raises(VerificationError):
            client.download(output := io.BytesIO(), starts=[5] * 100, count=1)
        assert shapes(relays[0])[0][1] == [35] * 4 and not output.getvalue()


def test_seeds_and_digits_are_new_for_every_table(relays, enter):
    client = enter(Client(addresses(relays[:2])))
    for _ in range(3):
        client.retrieve_many([5] * 100, 1)
    tables = [query.buckets for request in relays[0].requests for query in request.queries]
    assert len({table.seed for table in tables}) == len(tables) == 12
    first, *others = (int.from_bytes(table.digits, "little") for table in tables)
    assert all(1200 < (first ^ other).bit_count() < 1800 for other in others)


def test_the_matching_takes_its_whole_budget(wide, enter, monkeypatch):
    waits = []
    monkeypatch.setattr(Bucketed, "placing_seconds", 1000.0, raising=False)
    monkeypatch.setattr("pcbr.core.schemes.choice._SECOND", 0)
    monkeypatch.setattr(batches, "sleep", waits.append)
    enter(Client(wide.addresses)).retrieve_many(range(100), 1)
    assert len(waits) == 1 and 900 < waits[0] < 1000
