"""When the machine fails a command, it says what is true, and leaves nothing behind for good."""

import errno
import os
import subprocess
import sys
import threading

import pytest
from support.processes.running import fails, random_dataset

from pcbr.core.errors import DatasetError, UsageError
from pcbr.services.datasets import staging
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack


def stored(path):
    return open_dataset(path).data.tobytes()


def failing(number):
    def fail(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.fixture
def folder(tmp_path):
    """Holds a dataset `out` of the bytes "old", and a file `new` to replace it with."""
    (tmp_path / "new").write_bytes(b"old")
    pack(tmp_path / "new", tmp_path / "out", 3)
    (tmp_path / "new").write_bytes(b"new")
    return tmp_path


def replace(folder, **options):
    pack(folder / "new", folder / "out", 3, replace=True, **options)


SHORT_OF_MEMORY = """import resource, runpy, psutil, pcbr.cli.commands.{}
limit = psutil.Process().memory_info().vms + (16 << 20)
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
runpy.run_module("pcbr.cli", run_name="__main__")"""


@pytest.mark.parametrize("words", [["verify"], ["serve", "--listen=127.0.0.1:0"]])
def test_a_dataset_that_does_not_fit_is_not_blamed(tmp_path, words):
    path, _ = random_dataset(tmp_path, 24 << 20, 1 << 20)
    launcher = [sys.executable, "-P", "-c", SHORT_OF_MEMORY.format(words[0])]
    assert "out of memory: cannot map the 24" in fails(*words, path, launcher=launcher)


def test_no_room_for_a_thread_is_out_of_memory(folder, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(MemoryError):
        open_dataset(folder / "out").damaged_messages(2)


@pytest.mark.parametrize(
    ("number", "remedy"),
    [(errno.EMFILE, "ulimit -n"), (errno.EACCES, "let this user"), (errno.EIO, "its disk")],
)
def test_other_faults_of_the_machine_have_their_own_remedy(folder, monkeypatch, number, remedy):
    monkeypatch.setattr("mmap.mmap", failing(number))
    with pytest.raises(DatasetError, match=f"^cannot read .*{remedy}"):
        open_dataset(folder / "out")


def test_whichever_sync_fails_the_error_tells_which_dataset_is_there(folder, monkeypatch):
    outcomes = []
    for successes in range(20):
        steps = iter([int] * successes)
        monkeypatch.setattr(os, "fsync", lambda file, s=steps: next(s, failing(errno.EIO))(file))
        try:
            replace(folder)
        except DatasetError as error:
            outcomes.append(stored(folder / "out"))
            claims = {b"old": "nothing was changed", b"new": "holds the new dataset"}
            assert [key for key, claim in claims.items() if claim in str(error)] == outcomes[-1:]
        assert sorted(os.listdir(folder)) == ["new", "out"]
    assert set(outcomes) == {b"old", b"new"}


KILLED = """import os, pathlib, shutil
from pcbr.services.datasets import pack, staging
def die(*arguments, **options):
    os.kill(os.getpid(), 9)
{}
pack.pack(pathlib.Path("new"), pathlib.Path("out"), 3, True)"""
MOMENTS = {
    "while writing named drafts": ("del os.O_TMPFILE; os.fsync = die", b"old"),
    "before the swap": ("staging.exchange = die", b"old"),
    "between two renames": (
        "staging.ctypes.CDLL = str; rename = os.rename\n"
        "os.rename = lambda *paths: die(rename(*paths))",
        b"old",
    ),
    "after the swap": ("shutil.rmtree = die", b"new"),
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_the_next_pack_clears_up_after_one_that_was_killed(folder, moment):
    sabotage, expected = MOMENTS[moment]
    killed = subprocess.run([sys.executable, "-c", KILLED.format(sabotage)], cwd=folder)
    assert killed.returncode == -9 and list(folder.glob(".pcbr-*"))
    with pytest.raises(UsageError, match="--force"):
        pack(folder / "new", folder / "out")
    assert sorted(os.listdir(folder)) == ["new", "out"]
    assert stored(folder / "out") == expected


def test_a_running_pack_is_not_cleared_away(folder, monkeypatch):
    exchange = staging.exchange

    def clear_then_exchange(new, target):
        staging.clear_abandoned(target)
        exchange(new, target)

    monkeypatch.delattr(os, "O_TMPFILE")
    monkeypatch.setattr(staging, "exchange", clear_then_exchange)
    replace(folder, progress=lambda done, total: staging.clear_abandoned(folder / "out"))
    assert stored(folder / "out") == b"new"
