"""What the commands can do, a program can."""

import io
import os
import signal

import pytest
from support.datasets.awkward import BIG, FILES
from support.network.relay import Relay, flip
from support.processes.running import Servers, eventually, random_dataset

from pcbr.client import (
    Client,
    FileInfo,
    FolderInfo,
    NoSuchFileError,
    UsageError,
    VerificationError,
)
from pcbr.client.downloads import writing


@pytest.fixture
def client(shared, enter):
    return enter(Client(shared.addresses[:2]))


@pytest.fixture
def named(folder_servers, enter):
    return enter(Client(folder_servers.addresses))


def test_read_many_is_one_batch_of_slices(shared, enter):
    relay = enter(Relay(shared.addresses[0]))
    client, end = enter(Client([relay.address, shared.addresses[1]])), len(shared.data)
    offsets = [0, 1000, 1000, end - 5, end + 5]
    assert client.read_many(iter(offsets), 1500) == [shared.data[at:][:1500] for at in offsets]
    with pytest.raises(UsageError, match="negative"):
        client.read_many([0, -1], 1)
    assert client.read_many([], 1) == [] and len(relay.requests) == 1


@pytest.mark.parametrize("in_memory", [1 << 20, 0])
def test_download(shared, client, tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(writing, "BATCH_BYTES", in_memory)
    out, seen = tmp_path / "out", []
    size = client.download(out, offset=5, length=9000, progress=lambda *now: seen.append(now))
    assert size == 9000 and out.read_bytes() == shared.data[5:9005]
    assert seen[-1] == (10 * 1001, 10 * 1001) and seen == sorted(seen)
    client.download(stream := io.BytesIO(), starts=iter([3, 95]), count=2)
    assert stream.getvalue() == shared.data[3003:5005] + shared.data[95 * 1001 :]
    assert client.download(str(out), starts=[], count=1) == 0 and not out.read_bytes()
    assert client.download(tmp_path, "data.bin", close=True) == len(shared.data)
    assert (tmp_path / "data.bin").read_bytes() == shared.data
    assert sorted(os.listdir(tmp_path)) == ["data.bin", "out"]
    with pytest.raises(UsageError, match="closed"):
        client.read(0, 1)


@pytest.mark.parametrize(
    "what",
    [{}, {"offset": 0}, {"name": "data.bin", "count": 1}, {"starts": [0, 97], "count": 1}],
)
def test_a_bad_download_sends_and_writes_nothing(client, tmp_path, what):
    with pytest.raises(UsageError):
        client.download(tmp_path / "out", **what)
    assert not os.listdir(tmp_path) and not client.traffic.uploaded_bytes


def test_a_failed_try_takes_its_progress_back(shared, enter, tmp_path):
    liar, seen = enter(Relay(shared.addresses[2], answers=flip())), []
    with pytest.raises(VerificationError):
        enter(Client([liar.address, shared.addresses[0]])).download(tmp_path / "out", "data.bin")
    assert not os.listdir(tmp_path)
    client = enter(Client([*shared.addresses[:2], liar.address]))
    client.download(io.BytesIO(), starts=[0], count=3, progress=lambda *now: seen.append(now))
    assert seen == [(3003, 3003)] * 2 and client.servers == shared.addresses[:2]


def test_traffic_is_what_the_servers_count(shared, enter, tmp_path, monkeypatch):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    relays = [enter(Relay(address)) for address in shared.addresses]
    client = enter(Client([relay.address for relay in relays], "compact", dataset=shared.id))
    client.retrieve(0, 2)
    client.snapshot().retrieve(5, 3)
    traffic = client.traffic
    assert traffic.uploaded_bytes == sum(r.ByteSize() for relay in relays for r in relay.requests)
    assert traffic.downloaded_bytes == sum(relay.answer_bytes for relay in relays)
    assert traffic.table_bytes == sum(file.stat().st_size for file in tmp_path.iterdir())
    assert (traffic.retrieved_bytes, traffic.scheme, traffic.block_length) == (5005, "compact", 3)


def test_one_name_and_a_folders_children(named):
    assert named.stat("big.bin") == FileInfo("big.bin", 7, len(BIG))
    folder = named.stat("docs/")
    inside = [content for name, content in sorted(FILES.items()) if name.startswith("docs/")]
    assert isinstance(folder, FolderInfo) and folder.name == "docs"
    assert named.read(folder.offset, folder.size) == b"".join(inside)
    assert [file.size for file in named.files("docs")] == list(map(len, inside))
    folders = [each.name for each in named.children() if isinstance(each, FolderInfo)]
    assert folders == ["both", "docs"] and len(list(named.children())) == 7
    assert list(named.children("docs/deep")) == [named.stat("docs/deep/page.html")]
    assert named.size_classes() == {1: 1, 64: 9, len(BIG): 1}
    for call in named.stat, named.children, named.files:
        with pytest.raises(NoSuchFileError):
            call("doc")


def test_a_snapshot_keeps_its_version_and_borrows_the_connections(tmp_path, enter):
    path, old = random_dataset(tmp_path, 500, 100)
    servers = enter(Servers(path, 2))
    client = enter(Client(servers.addresses))
    with client.snapshot() as held:
        _, new = random_dataset(tmp_path, 600, 100, seed=1, replace=True)
        for server in servers:
            server.process.send_signal(signal.SIGHUP)
        eventually(lambda: client.refresh() or client.info.data_bytes == 600)
        assert held.read_file("data.bin") == old and held.info.id == servers.id
    assert client.read_file("data.bin") == new


def test_overrides_beat_the_environment_which_beats_the_file(shared, tmp_path, monkeypatch, enter):
    (path := tmp_path / "pcbr.toml").write_text(f'scheme = "shares"\nservers = {shared.addresses}')
    monkeypatch.setenv("PCBR_SCHEME", " Compact ")

    def used(**options):
        client = enter(Client.from_config(path, **options))
        client.retrieve(0, 60)
        return client.traffic.scheme, len(client.servers)

    assert used(scheme=None) == ("shares", 3)
    assert used(environment=True) == ("compact", 3)
    assert used(environment=True, scheme="capacity", servers=shared.addresses[:2]) == (
        "capacity",
        2,
    )
    with pytest.raises(UsageError, match="no setting 'datset'"):
        used(datset="ab")
    monkeypatch.setenv("PCBR_TIMEOUT", "soon")
    with pytest.raises(UsageError, match="PCBR_TIMEOUT: 'soon'"):
        used(environment=True)
