"""pcbr lookup, through real servers."""

import json
import shutil
import sys
from types import SimpleNamespace

import pytest
from support.network.lies import flip_in
from support.network.relay import Relay
from support.processes.running import Servers, fails, flags, pcbr, succeeds

from pcbr.cli import dispatch
from pcbr.cli.commands import lookup
from pcbr.client import Client, UsageError
from pcbr.core.formats.records import FILE_NAME, Header, find_value
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack

RECORDS = {f"key {number}": f"{number:040}" for number in range(8000)}
RECORDS |= {"007": "bond", "café": "thé", "empty": "", "-x": "dash", "\x1b[2J": "a\tb\nc\x07"}
HEADER = Header(1024, 2000, 2, len(RECORDS), salt=bytes(32), ignore_case=False)


def sparse_table():
    """RECORDS, with so many homes that each record lies within its own."""
    payloads = [b""] * (HEADER.home_messages + HEADER.block_length)
    placed = sorted((HEADER.locate(key.encode()), value.encode()) for key, value in RECORDS.items())
    for place, value in placed:
        payloads[place.start] += bytes([len(value) + 1]) + place.tag + value
    messages = [HEADER.encode()]
    for payload in payloads[1:]:
        offset = b"\0\0" if payload else b"\xff\xff"
        messages.append((offset + payload).ljust(HEADER.message_bytes, b"\0"))
    return b"".join(messages)


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lookup")
    (folder / FILE_NAME).write_bytes(sparse_table())
    pack(folder / FILE_NAME, folder / "dataset", HEADER.message_bytes)
    with Servers(folder / "dataset", 2) as running:
        yield running


@pytest.fixture
def relay(servers, enter):
    return enter(Relay(servers.addresses[0]))


@pytest.fixture
def command(servers, relay):
    """The command with both servers, the first through `relay`."""
    return ["lookup", *flags([relay.address, servers.addresses[1]])]


def run_here(words):
    arguments = dispatch._parse(words)
    arguments.run(arguments)


def data_queries(relay):
    return [query for request in relay.requests for query in request.queries if query.array == 0]


def test_it_prints_the_keys_found_and_counts_the_others(command):
    result = pcbr(*command, "007", "7", "--scheme=keys", "empty", "café", "007", "\x1b[2J")
    assert result.returncode == 0
    assert result.stdout.decode().splitlines() == [
        "007\tbond",
        "empty\t",
        "café\tthé",
        "007\tbond",
        "\\x1b[2J\ta\\x09b\\x0ac\\x07",
    ]
    assert result.stderr.startswith("5 found, 1 absent, verified: keys on 2 servers")


def test_no_key_found_is_a_success(command):
    result = pcbr(*command, "-q", "nothing")
    assert (result.returncode, result.stdout, result.stderr) == (0, b"", "")


def test_json_is_exact_and_has_every_key(command):
    keys = ["-x", "absent", "empty", "\x1b[2J", "\udcff"]
    printed = succeeds(*command, "--json", "--", *keys)
    assert json.loads(printed) == [{"key": key, "value": RECORDS.get(key)} for key in keys]
    assert b"\x1b" not in printed


@pytest.mark.parametrize(
    ("encoding", "line_end", "words"),
    [
        ("utf-8", "\n", ["-"]),
        ("utf-8-sig", "\r\n", ["--keys", "-"]),
        ("utf-16", "\r\n", ["--keys", "-"]),
        ("utf-32", "\r", ["--keys", "-"]),
    ],
)
def test_keys_are_read_as_people_save_them(command, encoding, line_end, words):
    text = line_end.join(["007", "", " \t", "\ufeffempty", "café"])
    printed = succeeds(*command, *words, input=text.encode(encoding))
    assert printed.decode() == "007\tbond\nempty\t\ncafé\tthé\n"


def test_spaces_and_quotes_are_kept_and_warned_of(command):
    result = pcbr(*command, "-q", "-", input=b'007 \n"007"\nabsent\n')
    assert not result.stdout and "surround 2 of the absent keys" in result.stderr


def test_many_keys_pass_through_temporary_files(command, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(lookup, "_MEMORY_BYTES", 1000)
    keys = [f"key {number}" for number in range(9000)]
    (tmp_path / "keys").write_bytes("\r\n".join(keys).encode("utf-16"))
    run_here([*command, "--keys", str(tmp_path / "keys")])
    expected = [f"{key}\t{RECORDS[key]}" for key in keys[:8000]]
    assert capsys.readouterr().out.splitlines() == expected


def test_a_disk_without_room_is_found_before_any_key_is_sent(command, relay, monkeypatch):
    monkeypatch.setattr(lookup, "_MEMORY_BYTES", 100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(UsageError, match="TMPDIR"):
        run_here([*command, "007"])
    assert len(data_queries(relay)) == 1  # the header


@pytest.mark.parametrize(
    ("stored", "said"),
    [
        (b"secret\ncaf\xe9\n", "line 2 is not UTF-8"),
        ("secret".encode("utf-16-le"), "line 1 is not UTF-8"),
        ("secret".encode("utf-16")[:-1], "is not text"),
        (b"secret\n" + b"x" * 65_536 + b"\n", "line 2 is longer"),
        (b" " * 200_000 + b"secret", "line 1 is longer"),
        (b"\n\n", "no keys"),
    ],
    ids=range(6),
)
def test_bad_keys_are_refused_before_any_call(command, relay, tmp_path, stored, said):
    (tmp_path / "keys").write_bytes(stored)
    line = fails(*command, "--keys", tmp_path / "keys")
    assert said in line and "secret" not in line and not relay.requests


def test_mistakes_in_the_command_are_named(command, shared, tmp_path):
    assert "say what to look up" in fails(*command)
    assert "--key is only for" in fails(*command, "--key", "007")
    assert "key 2 is empty" in fails(*command, "007", "")
    assert "cannot read" in fails(*command, "--keys", tmp_path / "missing")
    assert "line 1" in fails(*command, "--keys", "/dev/zero")
    assert "no table" in fails("lookup", *flags(shared.addresses), "data.bin")


def test_a_lie_is_an_error_and_never_absent(command, relay):
    relay.answers = flip_in(0, 0)
    assert "absent" not in fails(*command, "--json", "007")


def test_regions_say_what_they_show(command, relay):
    result = pcbr(*command, "--region=1KiB", "007")
    assert result.stdout == b"007\tbond\n"
    assert "the servers learn which of" in result.stderr and "few versions" in result.stderr
    assert all(query.extent.count for query in data_queries(relay))


def test_no_block_is_opened_and_nothing_is_printed_before_the_hang_up(command, monkeypatch):
    events = []
    close = Client.close

    def watched_close(client):
        close(client)
        events.append("hang up")

    def watched_find(*arguments):
        events.append("open")
        return find_value(*arguments)

    monkeypatch.setattr(Client, "close", watched_close)
    monkeypatch.setattr(lookup, "find_value", watched_find)
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(write=events.append, flush=lambda: None))
    run_here([*command, "007", "absent"])
    assert events == ["hang up", "open", "open", "007\tbond\n"]


def test_a_malformed_block_is_reported_after_all_queries(servers, enter, tmp_path):
    dataset = open_dataset(servers.dataset)
    header = Header.parse(dataset.data[0].tobytes(), dataset.manifest.geometry)
    table = dataset.data.copy()
    table[header.locate(b"key 1").start, :2] = 0xFE
    (tmp_path / FILE_NAME).write_bytes(table.tobytes())
    pack(tmp_path / FILE_NAME, tmp_path / "bad", header.message_bytes)
    bad = enter(Servers(tmp_path / "bad", 2))
    relay = enter(Relay(bad.addresses[0]))
    words = ["lookup", *flags([relay.address, bad.addresses[1]]), "--scheme=compact"]
    assert "not valid" in fails(*words, "007", "key 1", "key 2", "key 3")
    assert len(data_queries(relay)) == 1 + 4
