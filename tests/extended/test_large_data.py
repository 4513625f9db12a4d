"""Offsets past 4 GiB, many files, and memory that does not grow with the data.

The large files are mostly holes, to spare disks.
"""

import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256

import psutil
import pytest
from support.processes.running import PCBR, Servers, flags, succeeds

from pcbr.client import Client
from pcbr.core.formats.index import encode_index
from pcbr.core.formats.manifest import Manifest
from pcbr.core.geometry import Geometry

MIB = 1 << 20
MESSAGES = 4200
MARKED = {0: b"first", 3: b"low", 4095: b"below", 4096: b"at 4 GiB", 4099: b"high", 4199: b"last"}

# A child's peak starts from its parent's, so a small process stands in between.
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)"""


def peak_bytes(*words):
    return int(subprocess.check_output([sys.executable, "-c", PEAK, *PCBR, *map(str, words)]))


def message(number):
    return MARKED.get(number, b"").ljust(MIB, b"\0")


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("holes")
    digests = [sha256(message(1)).digest()] * MESSAGES
    with open(folder / "messages", "wb") as file:
        file.truncate(MESSAGES * MIB)
        for number, mark in MARKED.items():
            file.seek(number * MIB)
            file.write(mark)
            digests[number] = sha256(message(number)).digest()
    table, index = b"".join(digests), encode_index([(b"holes", MESSAGES * MIB)])
    manifest = Manifest.create(Geometry(MESSAGES * MIB, MIB), sha256(table).hexdigest(), index)
    for name, content in ("digests", table), ("index", index), ("manifest.json", manifest.stored):
        (folder / name).write_bytes(content)
    with Servers(folder, 2) as servers:
        yield servers
    shutil.rmtree(folder)


def test_offsets_beyond_4_gib(servers):
    with Client(servers.addresses) as client:
        assert client.read((4 << 30) - 2, 10) == b"\0\0at 4 GiB"
        assert client.retrieve_many([4099, 4199] * 8, 1) == [message(4099), message(4199)] * 8


def test_get_and_serve_hold_far_less_than_the_block(servers, tmp_path):
    server, held = psutil.Process(servers[0].process.pid), 0
    words = *flags(servers.addresses), "--start", 3800, "--count", 400, "-o", tmp_path / "out"
    with ThreadPoolExecutor() as pool:
        get = pool.submit(peak_bytes, "get", *words, "--scheme", "capacity")
        while not get.done():
            memory = server.memory_info()
            held = max(held, memory.rss - memory.shared)
            time.sleep(0.01)
    assert get.result() < 300 * MIB and 0 < held < 300 * MIB
    with open(tmp_path / "out", "rb") as out:
        assert all(out.read(MIB) == message(number) for number in range(3800, 4200))
        assert not out.read()
    (tmp_path / "out").unlink()


def test_pack_holds_far_less_than_its_input(tmp_path):
    with open(tmp_path / "input", "wb") as file:
        file.truncate(400 * MIB)
    assert peak_bytes("pack", tmp_path / "input", "-o", tmp_path / "dataset") < 150 * MIB
    shutil.rmtree(tmp_path / "dataset")


def test_a_hundred_thousand_small_files(tmp_path, enter):
    for group in range(100):
        (folder := tmp_path / "in" / str(group)).mkdir(parents=True)
        (folder / "0").write_text(f"in {group}")
        for number in range(1, 1000):
            os.link(f"{folder}/0", f"{folder}/{number}")
    succeeds("pack", tmp_path / "in", "-o", tmp_path / "out")
    servers = flags(enter(Servers(tmp_path / "out", 2)).addresses)
    assert succeeds("ls", *servers).count(b"\n") == 100_000
    assert succeeds("get", *servers, "73/999") == b"in 73"
