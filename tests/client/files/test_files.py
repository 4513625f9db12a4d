"""Files by name, and as file objects."""

import io
import os
import random
from pathlib import Path

import pytest
from support.datasets.awkward import BIG, FILES, WINDOW
from support.network.relay import Relay
from support.processes.running import fails, flags, pcbr, succeeds, write_folder

from pcbr.client import Client, NoSuchFileError, PcbrError, UsageError
from pcbr.client.files import window_cache
from pcbr.services.datasets.dataset import open_dataset


@pytest.fixture
def relay(folder_servers, enter):
    return enter(Relay(folder_servers.addresses[0]))


@pytest.fixture
def client(folder_servers, relay, enter):
    return enter(Client([relay.address, folder_servers.addresses[1]]))


def queries(relay):
    return [query for _, some in relay.seen() for query in some]


def test_every_file_is_right_and_looks_like_every_other(client, relay):
    assert {file.name: file.size for file in client.files()} == {
        n: len(c) for n, c in FILES.items()
    }
    views = []
    for name, content in FILES.items():
        assert client.read_file(name) == content
        views.append(relay.seen())
    assert views[0] and all(view == views[0] for view in views)


def test_small_files_look_alike_through_open_too(client, relay):
    views = []
    for name in FILES.keys() - {"big.bin"}:
        assert client.open(name, window=70).read() == FILES[name]
        views.append(relay.seen())
    assert views[0] and all(view == views[0] for view in views)


def test_names_as_people_type_them(client):
    assert client.read_file("docs/cafe\u0301.txt") == b"composed"
    assert client.read_file(Path("docs/r\u00e9sum\u00e9.txt")) == b"decomposed"
    assert client.read_file(b"latin-\xe9") == client.read_file(r"latin-\xe9") == b"not UTF-8"
    assert client.read_file("./empty") == client.read_file("/empty") == b""
    for name in "docs", "", "BIG.BIN", "../big.bin", "\ud800", "\x1b":
        with pytest.raises(FileNotFoundError) as caught:
            client.open(name)
        assert isinstance(caught.value, NoSuchFileError) and str(caught.value).isprintable()


@pytest.mark.parametrize("name", ["big.bin", "empty", "docs.txt"])
def test_open_behaves_as_a_local_file(client, folder_servers, enter, name):
    files = (
        client.open(name, window=WINDOW),
        enter((folder_servers.dataset / "../files" / name).open("rb")),
    )
    rng, size = random.Random(0), len(FILES[name])
    edges = [edge + step for edge in (0, WINDOW, 8192, 9000, size) for step in (-1, 0, 1)]

    def outcome(file, method, *arguments):
        try:
            return getattr(file, method)(*arguments), file.tell()
        except OSError as error:
            assert file is files[1] or isinstance(error, PcbrError)
            return error.errno, file.tell()

    for _ in range(400):
        call = rng.choice(
            [
                ("seek", rng.choice(edges) * rng.choice([1, 1, -1]), rng.randrange(3)),
                ("read", rng.choice(edges)),
                ("readinto", bytearray(abs(rng.choice(edges)))),
                ("readline",),
            ]
        )
        assert outcome(files[0], *call) == outcome(files[1], *call)
    with pytest.raises(io.UnsupportedOperation):
        files[0].write(b"x")
    files[0].close()
    with pytest.raises(ValueError, match="closed"):
        files[0].read()


def test_windows_have_one_length_and_a_bounded_cache(client, relay, monkeypatch):
    monkeypatch.setattr(window_cache, "CACHE_BYTES", 3 * WINDOW)
    file = client.open("big.bin", window=WINDOW)

    def fetched(offset, size):
        file.seek(offset)
        assert file.read(size) == BIG[offset : offset + size]
        seen = queries(relay)
        assert {block_length for _, block_length, _ in seen} <= {17}
        return len(seen)

    assert [fetched(999, 1), fetched(20_005, 9), fetched(5999, 2), fetched(20_000, 1)] == [
        1,
        1,
        2,
        0,
    ]
    assert fetched(0, 1) == 1 and fetched(30_000, 5) == 1
    file.seek(8000)
    assert file.read() == BIG[8000:] and len(relay.requests) == 1
    with pytest.raises(UsageError, match="1 byte to 64 MiB"):
        client.open("big.bin", window=0)


def test_ls_shows_names_as_plain_text_that_get_takes_back(folder_servers):
    servers = flags(folder_servers.addresses)
    lines = succeeds("ls", *servers).decode().splitlines()
    assert len(lines) == len(FILES) and all(line.isprintable() for line in lines)
    assert lines[0] == r'    7  <b>"\x1b[2J\x0a&'
    assert succeeds("get", *servers, lines[0][7:]) == b"hostile"
    assert "no file 'nope'" in fails("get", *servers, "nope")


def test_size_classes(folder_servers):
    def said(*words):
        result = pcbr("get", *flags(folder_servers.addresses), *words)
        assert result.stdout == FILES[words[0]]
        return result.stderr

    assert "--size-class would retrieve 128 B" in said("docs.txt")
    assert "--size-class" not in said("big.bin")
    assert "its size class holds 9 of the 11 files" in said("docs.txt", "--size-class")
    assert "256 B down" in said("docs.txt", "--size-class")
    assert "warning: this file is alone" in said("big.bin", "--size-class")


def test_a_name_cannot_write_outside_the_folder(folder_servers, tmp_path):
    words = "get", *flags(folder_servers.addresses), "-o", tmp_path / "out"
    (tmp_path / "out").mkdir()
    succeeds(*words, "docs/deep/page.html")
    (tmp_path / "out/empty").symlink_to(tmp_path / "outside")
    assert "not a plain file" in fails(*words, "empty")
    assert os.listdir(tmp_path) == ["out"]
    assert sorted(os.listdir(tmp_path / "out")) == ["empty", "page.html"]


def test_links_and_special_files_work_or_are_named(tmp_path):
    folder = write_folder(tmp_path / "in", {"a/real": b"real"})
    (tmp_path / "secret").write_text("secret")
    skipped = {"outside": "../secret", "dangling": "nowhere", "folder": "a", "loop\x1b": "loop\x1b"}
    for name, target in (skipped | {"link": "a/real"}).items():
        (folder / name).symlink_to(target)
    os.mkfifo(folder / "pipe")
    result = pcbr("pack", folder, "-o", tmp_path / "out")
    assert [file.name for file in open_dataset(tmp_path / "out").index()] == ["a/real", "link"]
    for name in "outside", "dangling", "folder", r"loop\x1b", "pipe":
        assert f"skipped {folder}/{name}:" in result.stderr
