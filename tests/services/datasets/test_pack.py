"""pcbr pack: deterministic, and whole or not at all."""

import os
import subprocess
import sys
from hashlib import sha256

import pytest
from support.processes.running import fails, succeeds, write_folder

from pcbr.core.errors import DatasetError
from pcbr.services.datasets import staging
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack

FILES = {"b": b"bee", "a/z": b"zed" * 5, "a.txt": b"text", "empty": b"", "Z": b"!"}


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def source(tmp_path):
    return write_folder(tmp_path / "source", FILES)


def test_files_lie_end_to_end_in_bytewise_order(source, tmp_path):
    printed = succeeds("pack", source, "-o", tmp_path / "new/out", "--message-size", "5 bytes")
    stored = contents(tmp_path / "new/out")
    assert printed.decode() == sha256(stored["manifest.json"]).hexdigest() + "\n"
    assert stored["messages"] == b"!textzedzedzedzedzedbee\0\0"
    assert stored["digests"][-32:] == sha256(b"bee\0\0").digest()
    names = [file.name for file in open_dataset(tmp_path / "new/out").index()]
    assert names == ["Z", "a.txt", "a/z", "b", "empty"]


def test_the_same_files_give_the_same_dataset_anywhere(source, tmp_path):
    other = write_folder(tmp_path / "elsewhere", dict(reversed(FILES.items())))
    os.utime(other / "b", (1, 1))
    (other / "Z").chmod(0o700)
    assert pack(source, tmp_path / "one").id == pack(other, tmp_path / "two").id
    assert contents(tmp_path / "one") == contents(tmp_path / "two")


def test_bad_input(source, tmp_path):
    out = tmp_path / "out"
    (tmp_path / "nothing").mkdir()
    os.mkfifo(tmp_path / "pipe")
    assert "cannot read" in fails("pack", tmp_path / "missing", "-o", out)
    assert "is empty" in fails("pack", source / "empty", "-o", out)
    assert "is empty" in fails("pack", tmp_path / "nothing", "-o", out)
    assert "save it to a file" in fails("pack", tmp_path / "pipe", "-o", out)
    assert "1 byte to 64 MiB" in fails("pack", source, "-o", out, "--message-size", 0)
    assert "inside the other" in fails("pack", source, "-o", source / "out")
    assert "not a dataset" in fails("pack", source / "b", "-o", source / "a", "--force")
    assert not out.exists() and contents(source) == FILES


@pytest.mark.parametrize("can_exchange", [True, False])
def test_only_force_replaces_a_dataset(source, tmp_path, monkeypatch, can_exchange):
    out = tmp_path / "out"
    first = pack(source, out).id
    assert "--force" in fails("pack", source / "b", "-o", out)
    assert open_dataset(out).manifest.id == first
    if not can_exchange:
        monkeypatch.setattr(staging.ctypes, "CDLL", lambda name: None)
        monkeypatch.delattr(os, "O_TMPFILE")
    assert pack(source / "b", out, replace=True).id == open_dataset(out).manifest.id != first
    assert sorted(os.listdir(tmp_path)) == ["out", "source"]


KILLED_HALFWAY = """import os, pathlib, sys
from pcbr.services.datasets.pack import pack
pack(*map(pathlib.Path, sys.argv[1:]), None, True, lambda done, total: os.kill(os.getpid(), 9))"""

NO_ROOM = """import resource, runpy
resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
runpy.run_module("pcbr.cli")"""


@pytest.mark.parametrize("earlier", [False, True])
def test_a_pack_that_is_killed_or_out_of_room_changes_nothing(source, tmp_path, earlier):
    big, out = tmp_path / "big", tmp_path / "out"
    big.write_bytes(bytes(20 << 20))
    if earlier:
        pack(source, out)
    before = contents(tmp_path), sorted(os.listdir(tmp_path))
    assert subprocess.run([sys.executable, "-c", KILLED_HALFWAY, big, out]).returncode == -9
    cramped = [sys.executable, "-c", NO_ROOM]
    assert "nothing was changed" in fails("pack", big, "-o", out, "--force", launcher=cramped)
    assert (contents(tmp_path), sorted(os.listdir(tmp_path))) == before


@pytest.mark.parametrize("change", ["grow", "shrink", "overwrite"])
def test_a_file_that_changes_while_it_is_read_is_named(tmp_path, change):
    log = tmp_path / "busy.log"
    log.write_bytes(bytes(20 << 20))
    os.utime(log, (1, 1))

    def progress(done, total):
        with open(log, "r+b") as file:
            file.write(b"x")
            if change != "overwrite":
                file.truncate(total + (1 if change == "grow" else -1))
        if change != "overwrite":
            os.utime(log, (1, 1))

    with pytest.raises(DatasetError, match=r"busy\.log changed"):
        pack(log, tmp_path / "out", progress=progress)
    assert os.listdir(tmp_path) == ["busy.log"]
