"""Proofs and names by private retrieval, through real servers."""

import random
import time
from hashlib import sha256

import pytest
from support.network.relay import Relay
from support.processes.running import (
    Listener,
    Servers,
    fails,
    flags,
    http_get,
    pcbr,
    succeeds,
    write_folder,
)

from pcbr.client import Client, DatasetError, FolderInfo, NoSuchFileError, VerificationError
from pcbr.client.retrieval.tables import Tables
from pcbr.services.datasets.pack import pack
from pcbr.v1 import pcbr_pb2 as pb

SIZE = 16
FILES = {
    f"a long name, so that the index is not small/{'x' * 150}/{n}": random.Random(n).randbytes(
        n % 90
    )
    for n in range(1700)
} | {"caf\u00e9": b"composed", "tab\t": b"printed", "folder/file": b"inside", "empty": b""}
DATA = b"".join(FILES[name] for name in sorted(FILES, key=str.encode))
TYPED = {"cafe\u0301": b"composed", r"tab\x09": b"printed", "empty": b"", "folder/file": b"inside"}
NO_FILES = "absent", "folder", "folder/file/", "\u00e9"


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    """Two levels of pages above the messages, and one above the names."""
    folder = tmp_path_factory.mktemp("paged")
    pack(write_folder(folder / "files", FILES), folder / "dataset", SIZE)
    with Servers(folder / "dataset", 3) as started:
        yield started


@pytest.fixture
def relays(servers, enter, tmp_path, monkeypatch):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path / "cache"))
    return [enter(Relay(address)) for address in servers.addresses]


@pytest.fixture
def connect(relays, enter):
    return lambda *scheme, count=2, **options: enter(
        Client([relay.address for relay in relays[:count]], *scheme, **options)
    )


@pytest.fixture
def always_pages(monkeypatch):
    monkeypatch.setattr(Tables, "spend", lambda *_: True)


def arrays(relay):
    requests, relay.requests = relay.requests, []
    return [[query.array for query in request.queries] for request in requests]


def tables(relays):
    return sorted(request.table for relay in relays for request in relay.table_requests)


def view(relay):
    return [[(q.array, q.ByteSize()) for q in r.queries] for r in relay.requests], relay.seen()


@pytest.mark.parametrize(
    ("scheme", "count"), [("auto", 2), ("compact", 3), ("shares", 3), ("keys", 2)]
)
def test_a_read_brings_its_proof_in_the_same_call(relays, connect, always_pages, scheme, count):
    client, views = connect(scheme, count=count), []
    for offset in 0, 1, 511, 16 * 1023 + 9, 40_000, len(DATA) - 30, 10**6:
        assert client.read(offset, 40) == DATA[offset : offset + 40]
        (queries,) = [request.queries for request in relays[0].requests]
        assert [query.array for query in queries] == [0, 1, 2]
        assert len({(q.WhichOneof("matrix"), q.subpackets) for q in queries}) == 1
        assert queries[0].HasField("keys") == (scheme == "keys")
        views.append([view(relay) for relay in relays])
    assert all(each == views[0] for each in views) and not tables(relays)


def test_a_batch_proves_itself_by_buckets(relays, connect, always_pages):
    offsets = random.Random(0).choices(range(len(DATA)), k=200)
    assert connect().read_many(offsets, 20) == [DATA[at : at + 20] for at in offsets]
    assert arrays(relays[0]) == [[0] * 4 + [1] * 4 + [2] * 4]


def test_no_level_point_or_retry_shares_a_root(relays, connect, always_pages):
    relays[0].answers = corrupt(0, 0)
    client = connect("keys")
    for _ in range(2):
        with pytest.raises(VerificationError):
            client.read(0, 1)
    sent = [query.keys for relay in relays for r in relay.requests for query in r.queries]
    roots = [key[1:16] for keys in sent for key in (keys.start, keys.end)]
    assert len(set(roots)) == len(roots) >= 24


def corrupt(query, position, call=0):
    def alter(responses, context):
        pieces = [piece for response in responses for piece in response.answers]
        if (query < 3) == (pieces[-1].query < 3) or call:
            piece = pieces[query]
            data = bytearray(piece.data)
            data[position] ^= 1
            piece.data = bytes(data)
        return responses

    return alter


@pytest.mark.parametrize("level", [0, 1, 2])
def test_a_corrupted_byte_of_any_level_fails_for_every_block(relays, connect, always_pages, level):
    client = connect("compact")
    for position in 0, 13, -1, *([1000, 1024] if level else []):
        relays[1].answers = corrupt(level, position)
        for start in 0, 31, 1023, client.info.messages - 2:
            with pytest.raises(VerificationError):
                client.retrieve(start, 2)


@pytest.mark.parametrize("query", range(6))
def test_a_corrupted_page_of_names_fails_for_every_name(relays, connect, always_pages, query):
    client = connect()
    for position in 0, -1:
        relays[0].answers = corrupt(query, position, call=1)
        for name in "empty", "cafe\u0301", "absent", "folder":
            with pytest.raises(VerificationError):
                client.read_file(name)
    assert all(16 in each and 0 not in each for each in arrays(relays[0]))


def outcome(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except (NoSuchFileError, IsADirectoryError):
        return None


def test_every_spelling_makes_the_same_calls_present_or_not(relays, connect, always_pages):
    client, views = connect(), []
    for name in [*TYPED, *NO_FILES]:
        assert outcome(client.read_file, name) == TYPED.get(name)
        views.append(view(relays[0]))
    assert len(views[0][0]) == 2 and all(each == views[0] for each in views) and not tables(relays)


def test_an_absent_name_draws_a_size_class_by_the_counts(relays, connect, always_pages):
    client = connect()
    for number in [*range(40), *range(40)]:
        assert outcome(client.read_file, f"absent {number}", size_class=True) is None
    lengths = [r.queries[0].selection.block_length for r in relays[0].requests[1::2]]
    assert lengths[:40] == lengths[40:]  # as a file's would be
    drawn = set(lengths)
    assert len(drawn) >= 2 and drawn <= {(size + 14) // 16 + 1 for size in client.size_classes()}


def test_a_batch_of_names_keeps_every_place_and_only_a_listing_brings_the_index(relays, connect):
    client, names = connect("compact"), ["cafe\u0301", "absent", "folder", "cafe\u0301"]
    file, absent, folder, again = client.stat_many(names)
    assert file == again and file.name == "caf\u00e9" and isinstance(absent, NoSuchFileError)
    assert isinstance(folder, FolderInfo) and folder.size == 6
    assert arrays(relays[0]) == [[16] * 12 + [17] * 12] and not tables(relays)
    assert list(client.files("folder")) == [client.stat("folder/file")]
    assert tables(relays) == [pb.TABLE_INDEX] and not arrays(relays[0])


def test_whole_tables_take_over_once_pages_have_cost_as_much(relays, connect):
    client = connect()
    for _ in range(60):
        assert client.read_file("empty") == b""
    assert tables(relays) == [pb.TABLE_DIGESTS, pb.TABLE_INDEX] and arrays(relays[0])[-1] == [0]
    assert client.traffic.downloaded_bytes < 1.1 * client.traffic.table_bytes
    assert connect().read_file("empty") == b"" and arrays(relays[0]) == [[0]]  # from the cache


def with_summary(change):
    def describe(description, context):
        description.datasets[0].summary = change(description.datasets[0].summary)
        return description

    return describe


def last_byte_changed(summary):
    return summary[:-1] + bytes([summary[-1] ^ 1])


@pytest.mark.parametrize("change", [last_byte_changed, lambda summary: b"", lambda summary: b"?"])
def test_one_false_or_missing_summary_means_whole_tables(relays, connect, change):
    relays[2].description = with_summary(change)
    assert connect(count=3).read_file("folder/file") == b"inside"
    assert len(tables(relays)) == 2 and arrays(relays[0]) == [[0]]


def test_a_server_that_is_rolled_back_means_whole_tables(relays, connect):
    client = connect()
    relays[1].description = with_summary(lambda summary: b"")
    client.snapshot().refresh()
    assert client.read_file("folder/file") == b"inside" and arrays(relays[0]) == [[0]]


def test_servers_that_all_lie_pass_no_wrong_byte_under_a_pin(
    servers, relays, connect, enter, tmp_path
):
    """They serve another dataset of the same sizes, whose summary they claim for the true id."""
    long_id = connect().long_id()
    pack(write_folder(tmp_path / "f", FILES | {"folder/file": b"forged"}), tmp_path / "d", SIZE)
    manifest, forged = (
        (servers.dataset / "manifest.json").read_bytes(),
        enter(Servers(tmp_path / "d", 2)),
    )

    def describe(description, context):
        (dataset,) = description.datasets
        dataset.manifest, dataset.summary = (
            manifest,
            sha256(manifest).digest() + dataset.summary[32:],
        )
        return description

    class Forger(Relay):
        def Retrieve(self, request, context):
            request.dataset_id = bytes.fromhex(forged.id)
            return super().Retrieve(request, context)

        def GetTable(self, request, context):
            return relays[0].GetTable(request, context)

    liars = [enter(Forger(address, description=describe)).address for address in forged.addresses]
    assert enter(Client(liars)).read(DATA.index(b"inside"), 6) == b"forged"  # nobody is honest
    with pytest.raises(DatasetError, match="does not match the long id"):
        Client(liars, dataset=long_id)
    pinned = enter(Client(liars, dataset=servers.id))
    with pytest.raises(VerificationError):
        pinned.read_file("folder/file")
    assert pinned.long_id() == long_id


def test_the_long_id(servers, relays, connect):
    team = flags(relay.address for relay in relays[:2])
    verified = pcbr("verify", servers.dataset)
    long_id = verified.stderr.split()[-1]
    assert verified.stdout.decode() == f"{servers.id}\n" and long_id.startswith(f"{servers.id}-")
    assert succeeds("info", *team).decode().split()[-1] == long_id
    assert succeeds("get", *team, "--dataset", f" {long_id.upper()}", "folder/file") == b"inside"
    assert succeeds("verify", servers.dataset, "--dataset", long_id) and not tables(relays)
    wrong = f"{servers.id}-{'0' * 64}"
    assert "another long id" in fails("verify", servers.dataset, "--dataset", wrong)
    relays[0].description = with_summary(lambda summary: b"")
    assert connect(dataset=long_id).read(0, 9) == DATA[:9] and len(tables(relays)) == 2
    relays[0].description = with_summary(last_byte_changed)
    assert connect(dataset=long_id, count=3).read(0, 9) == DATA[:9]


def test_keys_give_way_to_compact_on_an_older_server(relays, connect, caplog):
    def older(description, context):
        del description.features[:]
        return description

    relays[1].description = older
    assert connect("keys").read(0, 9) == DATA[:9] and "too old for the scheme keys" in caplog.text
    assert not any(query.HasField("keys") for query in relays[0].requests[0].queries)


def test_under_a_short_pin_no_query_goes_before_the_tables_are_in(servers, relays, connect):
    def slowly(responses, context):
        time.sleep(0.2)
        early.extend(relays[0].requests)
        return responses

    early, relays[0].table = [], slowly
    assert connect(dataset=servers.id).read(0, 9) == DATA[:9] and not early


def test_a_folders_name_brings_the_index_only_with_a_slash(relays, enter, tmp_path):
    team = flags(relay.address for relay in relays[:2])
    gateway = enter(Listener("gateway", "--listen=127.0.0.1:0", *team))
    assert "give 'folder/'" in fails("get", *team, "folder", "-o", tmp_path)
    assert http_get(f"http://{gateway.address}/folder") == 404 and not tables(relays)
    succeeds("get", *team, "folder/", "-o", tmp_path)
    assert (tmp_path / "folder/file").read_bytes() == b"inside" and tables(relays) == [
        pb.TABLE_INDEX
    ]
