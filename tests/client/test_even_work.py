"""The client's work between two things that a server can time does not follow a secret.

These tests count the work. `make bench` times it.
"""

import io
import os
import subprocess

import numpy as np
import pytest
from support.datasets.awkward import BIG, FILES
from support.network.link import Link
from support.processes.running import PCBR, eventually, fails, flags

from pcbr.client import Client, UsageError
from pcbr.client.downloads import writing
from pcbr.client.retrieval import blocks
from pcbr.core.formats import spelling


class Counting(np.ndarray):
    moved = 0

    def __setitem__(self, where, value):
        Counting.moved += np.size(value)
        super().__setitem__(where, value)


@pytest.mark.parametrize("count", [2, 3, 4, 9])
def test_every_rotation_moves_as_many_bytes(count):
    for turn in range(count):
        Counting.moved = 0
        blocks.rotate(np.zeros((count, 5), np.uint8).view(Counting), turn)
        assert Counting.moved == 2 * count * 5


def io_counts():
    with open("/proc/thread-self/io") as file:
        return np.array([int(line.split()[1]) for line in file][:2])


def test_every_file_reads_and_writes_the_whole_block(folder_servers, enter, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "BATCH_BYTES", 0)
    client = enter(Client(folder_servers.addresses))
    client.read_file("empty")
    for name in "empty", "docs.txt", "big.bin":
        before = io_counts()
        assert client.read_file(name) == FILES[name]
        assert (io_counts() - before)[0] >= len(BIG)
        before = io_counts()
        client.download(tmp_path / "out", name)
        assert (io_counts() - before)[1] >= 2 * len(BIG)
        assert (tmp_path / "out").read_bytes() == FILES[name]


def test_every_spelling_takes_the_same_steps(folder_servers, enter, monkeypatch):
    client, spelt = enter(Client(folder_servers.addresses)), []
    client.stat("empty")
    for kind, spell in spelling._SPELL.items():
        monkeypatch.setitem(
            spelling._SPELL, kind, lambda name, f=spell: spelt.append(name) or f(name)
        )
    for name in "big.bin", "docs/cafe\u0301.txt", r"latin-\xe9":
        assert client.stat(name) and spelt == [name.encode()] * 4
        spelt.clear()


@pytest.mark.parametrize("in_memory", [0, 1 << 20])
@pytest.mark.parametrize("name", ["empty", "big.bin"])
def test_close_comes_before_the_first_write(folder_servers, monkeypatch, in_memory, name):
    class Output(io.BytesIO):
        def write(self, data):
            with pytest.raises(UsageError, match="closed"):
                client.read(0, 1)
            writes.append(len(data))

    monkeypatch.setattr(writing, "BATCH_BYTES", in_memory)
    client, writes = Client(folder_servers.addresses), []
    client.download(Output(), name, close=True)
    assert writes and sum(writes) == len(FILES[name])


def test_nor_does_a_folder_reach_its_scratch_file_first(folder_servers, tmp_path, monkeypatch):
    client, written = Client(folder_servers.addresses), []
    close, before = client.close, io_counts()
    monkeypatch.setattr(client, "close", lambda: written.append(io_counts() - before) or close())
    client.download(tmp_path, "docs/", close=True)
    assert written[0][1] < len(BIG)


def test_get_hangs_up_while_its_output_is_still_blocked(shared, enter):
    link = enter(Link(shared.addresses[0]))
    command = [*PCBR, "get", *flags([link.address, shared.addresses[1]]), "data.bin"]
    process = enter(subprocess.Popen(command, stdout=subprocess.PIPE, pipesize=4096))
    eventually(lambda: link.hang_ups, 20)
    assert process.poll() is None and process.stdout.read() == shared.data


NO_ROOM = """import resource, pcbr.client.downloads.writing as writing
writing.BATCH_BYTES = 0
resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999))
import pcbr.cli.__main__"""


def test_a_full_temporary_folder_is_named(shared, tmp_path):
    options = {"launcher": [PCBR[0], "-c", NO_ROOM], "env": {"TMPDIR": str(tmp_path)}}
    line = fails("get", *flags(shared.addresses), "data.bin", **options)
    assert f"in {tmp_path} (File too large)" in line and "set TMPDIR" in line
    assert not os.listdir(tmp_path)
