"""In every front end, the calls ignore where a file ends and where in a window a read begins."""

import http.client

import fsspec
import pytest
from support.datasets.awkward import BIG, FILES, WINDOW
from support.network.relay import Relay
from support.processes.running import Listener, flags

from pcbr.client import Client
from pcbr.client.files import window_stream


@pytest.fixture
def relay(folder_servers, enter):
    relay = enter(Relay(folder_servers.addresses[0]))
    relay.team = [relay.address, folder_servers.addresses[1]]
    return relay


@pytest.fixture(params=["open", "readinto", "fsspec file", "cat_file", "gateway"])
def read(request, relay, enter):
    if request.param == "gateway":
        options = "--listen=127.0.0.1:0", f"--window={WINDOW}", *flags(relay.team)
        connection = http.client.HTTPConnection(enter(Listener("gateway", *options)).address)
    elif request.param in ("open", "readinto"):
        client = enter(Client(relay.team, window=WINDOW))
    else:
        client = fsspec.filesystem("pcbr", servers=relay.team, window=WINDOW)

    def read(name, offset, size):
        if request.param == "gateway":
            wanted = {"Range": f"bytes={offset}-{offset + size - 1}"}
            connection.request("GET", f"/{name}", headers=wanted)
            return connection.getresponse().read()
        if request.param == "cat_file":
            return client.cat_file(name, offset, offset + size)
        file, buffer = client.open(name), bytearray(size)
        file.seek(offset)
        return buffer[: file.readinto(buffer)] if request.param == "readinto" else file.read(size)

    return read


def test_a_seek_past_the_end_costs_what_any_other_does(relay, read):
    views = {}
    for name in "big.bin", "docs.txt", "empty":
        for offset, size in (5, 9), (3500, 9), (7990, 20), (3510, 9), (12_000, 2500):
            assert read(name, offset, size) == FILES[name][offset : offset + size]
            views.setdefault(name, []).append(relay.seen())
    assert views["big.bin"][1] and views["big.bin"] == views["docs.txt"] == views["empty"]


@pytest.mark.parametrize("offset", [0, len(FILES["docs.txt"]) - 1, len(FILES["docs.txt"]), 3500])
def test_a_read_across_the_end_costs_what_any_other_does_in_one_call(relay, read, offset):
    views = []
    for name in "big.bin", "docs.txt", "empty":
        assert read(name, offset, 5000) == FILES[name][offset : offset + 5000]
        views.append(relay.seen())
    assert len(views[0]) == 1 and views == [views[0]] * 3


def test_a_long_range_is_streamed_in_groups_and_ends_after_its_last_window(
    relay, enter, monkeypatch
):
    monkeypatch.setattr(window_stream, "_GROUP_BYTES", 3 * WINDOW)
    windows = enter(Client(relay.team, "compact")).windows(WINDOW)
    assert next(windows.stream("docs.txt", 0, 7 * WINDOW)) == FILES["docs.txt"]
    assert [len(request.queries) for request in relay.requests] == [3, 3, 1]


def test_a_length_that_means_the_rest_costs_no_more_than_the_file(relay, enter):
    windows = enter(Client(relay.team, "compact")).windows(WINDOW)
    assert windows.read("docs.txt", 0, 1 << 62) == FILES["docs.txt"]
    assert [len(request.queries) for request in relay.requests] == [1]


def test_the_pieces_of_one_read_go_out_together(relay, enter):
    client = enter(Client(relay.team, "compact"))
    for offset, size in (0, 10_000), (1, 10_000), (999, 10_000), (1900, 8193), (990, 20):
        file = client.open("big.bin", window=WINDOW)
        file.seek(offset)
        assert file.read(size) == BIG[offset : offset + size] and len(relay.seen()) == 1


def test_running_into_the_end_is_free(relay, enter):
    file = enter(Client(relay.team)).open("big.bin", window=len(BIG))
    assert b"".join(iter(lambda: file.read(9000), b"")) == BIG and not file.readline()
    assert len(relay.requests) == 1


def test_the_largest_files_end_lies_in_no_second_window(relay, enter):
    client = enter(Client(relay.team))
    for name in "big.bin", "docs.txt":
        file = client.open(name)
        assert file.raw.readinto(bytearray(4)) and file.seek(0, 2) and not file.read()
        assert len(relay.seen()) == 1


def test_an_absent_name_is_cached_under_all_its_spellings(relay):
    filesystem = fsspec.filesystem("pcbr", servers=relay.team)
    for name in "th\u00e9", "pcbr://th\u00e9", "./the\u0301":
        with pytest.raises(FileNotFoundError):
            filesystem.cat_file(name)
    assert len(relay.seen()) == 1


def test_a_suffix_of_nothing_takes_the_step_that_was_asked_for(relay, enter):
    options = "--listen=127.0.0.1:0", "--window=adaptive", *flags(relay.team)
    connection = http.client.HTTPConnection(enter(Listener("gateway", *options)).address)
    seen = []
    for name, status in ("docs.txt", 206), ("empty", 200), ("absent", 404):
        connection.request("GET", f"/{name}", headers={"Range": "bytes=-3000"})
        assert (reply := connection.getresponse()).read() is not None and reply.status == status
        seen.append(relay.seen())
    assert seen[0] and seen == [seen[0]] * 3


@pytest.mark.parametrize("length", [30, 2000])
@pytest.mark.parametrize("front_end", ["gateway", "cat_file"])
def test_a_suffix_takes_the_same_fixed_windows_in_any_file(relay, enter, front_end, length):
    def suffix(name):
        if front_end == "cat_file":
            return filesystem.cat([name], start=-length, on_error="return")[name]
        connection.request("GET", f"/{name}", headers={"Range": f"bytes=-{length}"})
        return connection.getresponse().read()

    if front_end == "cat_file":
        filesystem = fsspec.filesystem("pcbr", servers=relay.team, window=WINDOW)
    else:
        options = "--listen=127.0.0.1:0", f"--window={WINDOW}", *flags(relay.team)
        connection = http.client.HTTPConnection(enter(Listener("gateway", *options)).address)
    seen = []
    for name in "big.bin", "docs.txt", "empty", "absent":
        data = suffix(name)
        assert name == "absent" or data == FILES[name][-length:]
        seen.append(relay.seen())
    assert seen[0] and seen == [seen[0]] * 4
