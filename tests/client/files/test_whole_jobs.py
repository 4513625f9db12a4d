"""Remembered names, whole small files, and never paying more than the dataset."""

import random
import threading
import urllib.request

import fsspec
import pytest
from support.network.relay import Relay, flip, honest
from support.processes.running import (
    Listener,
    Servers,
    eventually,
    fails,
    flags,
    http_get,
    write_folder,
)

from pcbr.client import Client, FileInfo, NoSuchFileError, UsageError, VerificationError
from pcbr.client.files import remembered_names
from pcbr.client.files.stand_ins import StandIns
from pcbr.client.retrieval.tables import Tables
from pcbr.services.datasets.pack import pack

KIB, MIB = 1 << 10, 1 << 20
SIZES = {"empty": 0, "page": 108_000, "picture": 755_000, "film": 5 * MIB}
SIZES |= {f"{'x' * 200}/{n}": 5 * n * n for n in range(100)}
FILES = {name: random.Random(name).randbytes(size) for name, size in SIZES.items()}
DATA = b"".join(FILES[name] for name in sorted(FILES))
LOOK_UP = "look-up"


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    pack(write_folder(folder / "files", FILES), folder / "dataset", 4 * KIB)
    with Servers(folder / "dataset", 2) as started:
        yield started


@pytest.fixture
def batches_stay_batches():
    """Here the client may take the whole dataset, as it does outside the tests."""


@pytest.fixture
def relay(servers, enter, monkeypatch, tmp_path):
    monkeypatch.setattr(Tables, "spend", lambda *_: True)
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path / "cache"))
    relay = enter(Relay(servers.addresses[0]))
    relay.addresses = [relay.address, servers.addresses[1]]
    return relay


@pytest.fixture
def client(relay, enter):
    return enter(Client(relay.addresses, "compact"))


def calls(relay):
    """Each call since the last time: LOOK_UP, or the size in KiB of the window that it reads."""
    eventually(lambda: all(each.name != "pcbr-joined" for each in threading.enumerate()))
    firsts = [request.queries[0] for request in relay.requests]
    relay.requests.clear()
    return [LOOK_UP if q.array else 4 * (q.selection.block_length - 1) for q in firsts]


def http_body(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    return direct.open(url, timeout=30).read()


def read_or_none(read, *arguments):
    try:
        return read(*arguments)
    except FileNotFoundError:
        return None


@pytest.mark.parametrize("window", ["adaptive", 4 * KIB])
@pytest.mark.parametrize("name", ["page", "absent"])
def test_cached_bytes_cost_no_call_for_any_name(client, relay, window, name):
    windows = client.windows(window)
    expected = FILES[name][:99] if name in FILES else None
    for _ in range(10):
        assert read_or_none(windows.read, name, 0, 99) == expected
    assert calls(relay) == [LOOK_UP, 4]
    assert read_or_none(windows.read, name.upper(), 0, 99) is None
    assert calls(relay) == [LOOK_UP, 4]


@pytest.mark.parametrize("name", ["page", "absent"])
@pytest.mark.parametrize(("window", "again"), [("adaptive", []), (4 * KIB, [LOOK_UP])])
def test_only_adaptive_windows_show_that_a_name_is_repeated(client, relay, name, window, again):
    windows = client.windows(window)
    read_or_none(windows.read, name, 0, 99)
    calls(relay)
    read_or_none(windows.read, name, 40_960, 41_000)
    assert calls(relay) == [*again, 4]
    read_or_none(lambda: client.open(name, window=window))
    assert calls(relay) == again


def test_whole_reads_by_name_and_new_versions_always_look_up(client, relay, tmp_path):
    client.windows("adaptive").read("empty")
    calls(relay)
    client.read_file("empty", size_class=True)
    client.download(tmp_path / "out", "empty", size_class=True)
    client.refresh()
    client.windows("adaptive").read("empty")
    assert calls(relay).count(LOOK_UP) == 3


def test_only_so_many_names_are_remembered(client, relay, monkeypatch):
    monkeypatch.setattr(remembered_names, "REMEMBERED_NAMES", 2)
    windows = client.windows("adaptive")
    for name in "page", "absent", "page", "film", "page", "absent":
        read_or_none(windows.stat, name)
    assert calls(relay) == [LOOK_UP] * 4


@pytest.mark.parametrize("front_end", ["open", "fs.open", "cat_file", "gateway"])
def test_a_whole_small_file_is_one_block(client, relay, enter, front_end):
    options = {"servers": relay.addresses, "scheme": "compact", "window": "adaptive"}
    if front_end == "gateway":
        words = "--listen=127.0.0.1:0", "--window=adaptive", "--scheme=compact"
        address = enter(Listener("gateway", *words, *flags(relay.addresses))).address
        assert http_get(f"http://{address}/favicon.ico") == 404 and calls(relay) == [LOOK_UP]
    read = {
        "open": lambda name: client.open(name, window="adaptive").read(),
        "fs.open": lambda name: fsspec.filesystem("pcbr", **options).open(name).read(),
        "cat_file": lambda name: fsspec.filesystem("pcbr", **options).cat_file(name),
        "gateway": lambda name: http_body(f"http://{address}/{name}"),
    }[front_end]
    for name, step in ("empty", 4), ("page", 256), ("picture", 1024):
        assert read(name) == FILES[name]
        assert [each for each in calls(relay) if each != LOOK_UP] == [step]


def test_a_longer_file_climbs_from_the_step_of_4_mib_but_a_players_from_the_bottom(client, relay):
    assert next(client.windows("adaptive").stream("film")) == FILES["film"][: 4 * MIB]
    assert calls(relay) == [LOOK_UP, 4096]
    assert next(client.windows("adaptive").stream("film", 0)) == FILES["film"][: 4 * KIB]
    assert calls(relay) == [4]


def test_an_absent_name_is_fetched_and_cached_as_a_file_of_its_drawn_class(client, relay):
    windows = client.windows("adaptive")
    client.files()
    steps = []
    for number in range(40):
        for _ in range(2):
            assert read_or_none(lambda n=number: b"".join(windows.stream(f"no {n}"))) is None
        steps.append(tuple(calls(relay)))
    assert b"".join(windows.stream("film")) == FILES["film"]
    as_files = {(4,), (16,), (64,), (256,), (1024,), tuple(calls(relay))}
    assert {(4,), (16,), (64,)} & set(steps) > {(64,)} and set(steps) <= as_files


@pytest.mark.parametrize("scheme", ["auto", "shares"])
def test_a_list_of_names_costs_no_more_than_the_dataset(relay, enter, tmp_path, scheme):
    client = enter(Client(relay.addresses, scheme))
    names = ["page", "picture", "empty"]
    reports = []
    client.download(tmp_path / "out", names, progress=lambda *report: reports.append(report))
    assert all((tmp_path / "out" / name).read_bytes() == FILES[name] for name in names)
    assert client.traffic.downloaded_bytes < 1.05 * len(DATA) and len(set(reports[-1])) == 1


def test_nor_does_a_batch_and_one_of_unknown_length_turns_in_time(relay, enter):
    offsets = [*random.Random(0).sample(range(len(DATA)), 20), len(DATA) - 5, len(DATA) + 5]
    client = enter(Client(relay.addresses))
    assert client.read_many(offsets, MIB) == [DATA[at : at + MIB] for at in offsets]
    assert client.traffic.downloaded_bytes < 1.05 * len(DATA)
    blocks = client.iter_many(iter(range(300)), 256)
    assert all(block == DATA[4 * KIB * n :][:MIB] for n, block in enumerate(blocks))
    assert client.traffic.downloaded_bytes < 2.1 * len(DATA)


def test_the_whole_dataset_is_verified_before_any_of_it_is_used(client, relay, tmp_path):
    client.files()
    relay.answers = flip(-1)
    with pytest.raises(VerificationError):
        client.download(tmp_path / "out", ["page", "empty"])
    with pytest.raises(VerificationError):
        next(client.iter_many(range(30), 256))
    assert not (tmp_path / "out").exists()


def test_every_missing_name_is_named(client, relay, tmp_path):
    line = fails("get", *flags(relay.addresses), "page", "x", "y", "x", "-o", tmp_path, "-q")
    assert "no file 'x' or 'y';" in line
    with pytest.raises(NoSuchFileError, match=r"no file 'y'.* is a folder"):
        client.download(tmp_path, ["x" * 200, "y"], size_class=True)


def test_a_stand_in_has_any_size_of_its_class():
    sizes = {StandIns().size_in_class(b"absent", 3, largest_file=7) for _ in range(200)}
    assert sizes == {5, 6, 7}


@pytest.mark.parametrize("name", ["page", "pagf"])
def test_an_escape_that_finds_no_file_shares_no_window_with_the_plain_name(client, relay, name):
    windows = client.windows(4 * KIB)
    for typed in name, name.replace("p", r"\x70"):
        read_or_none(windows.read, typed, 0, 9)
    assert calls(relay) == [LOOK_UP, 4] * 2


def test_a_stream_that_has_failed_goes_on_failing(client, relay):
    stream = client.windows(4 * KIB).stream("page")
    assert next(stream) == FILES["page"][: 4 * KIB]
    relay.answers = flip()
    for _ in range(2):
        with pytest.raises(VerificationError):
            next(stream)
        relay.answers = honest


def test_a_read_that_cannot_start_leaves_no_later_one_waiting(client, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    windows = client.windows(4 * KIB)
    file = client.stat("page")
    for _ in range(2):
        with pytest.raises(UsageError, match="negative"):
            windows.read(FileInfo("made up", -5, 10))
    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        patch.setattr(threading.Thread, "start", refuse)
        windows.read(file, 0, 9)
    assert windows.read(file, 0, 9) == FILES["page"][:9]
