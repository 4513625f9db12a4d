"""docs/upgrading.md: its recipe as it stands there, and datasets that are written to in place."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from functools import partial

import grpc
import pytest
from support.network.relay import channel, health, selection, stub
from support.processes.running import (
    ROOT,
    Server,
    eventually,
    fails,
    flags,
    random_dataset,
    succeeds,
    write_folder,
)

from pcbr.client import Client, DatasetError
from pcbr.core.errors import BackendError
from pcbr.core.formats import wire
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.services.datasets.dataset import FILES, open_dataset
from pcbr.services.versions import Versions, open_locally
from pcbr.v1 import pcbr_pb2 as pb

PAGE = (ROOT / "docs/upgrading.md").read_text()
SET_UP, UPGRADE, RETIRE = re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)


def id_of(path):
    return open_dataset(path).manifest.id


def served(server):
    with channel(server.address) as connection:
        response = stub(connection).Describe(pb.DescribeRequest())
    return [each.id for each in wire.decode_description(response.SerializeToString()).manifests]


def reload(server, expected="serving dataset"):
    count = server.log.count(expected)
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: server.log.count(expected) > count, 20)


def copy_over(source, target):
    for name in FILES:
        shutil.copyfile(source / name, target / name)


class Operator:
    """Follows the recipe in a folder of its own."""

    def __init__(self, folder, enter):
        self.folder = write_folder(folder, {"library/book": b"first edition"})
        self.enter = enter
        self.follow(SET_UP)

    def follow(self, recipe):
        for line in recipe.splitlines():
            words = shlex.split(line)
            if words[:2] == ["pcbr", "serve"]:
                self.arguments = [w if w.startswith("-") else self.folder / w for w in words[2:]]
                self.server = self.enter(Server(*self.arguments))
            elif words[0] == "pcbr":
                succeeds(*words[1:], cwd=self.folder)
            elif line == 'kill -HUP "$PID"':
                assert self.server.address
                reload(self.server)
            else:
                subprocess.run(["sh", "-c", line], cwd=self.folder, check=True)

    def upgrade(self):
        write_folder(self.folder, {"library/book": b"later edition"})
        self.follow(UPGRADE)

    def restart(self):
        self.server.kill()
        self.server = self.enter(Server(*self.arguments))


def test_the_recipe_survives_a_restart_and_a_pinned_reader_is_told_what_is_left(tmp_path, enter):
    north = Operator(tmp_path / "north", enter)
    south = Operator(tmp_path / "south", enter)

    def addresses():
        return [north.server.address, south.server.address]

    def read(**options):
        with Client(addresses(), **options) as client:
            return client.read(0, 13)

    north.upgrade()
    old = id_of(north.folder / "v1")
    new = id_of(north.folder / "v2")
    assert north.server.log.count("checking") == 2, "the old version is not loaded again"
    north.restart()
    assert served(north.server) == [new, old]
    assert read() == b"first edition"

    south.upgrade()
    assert read() == b"later edition"
    assert read(dataset=old) == b"first edition"

    veteran = enter(Client(addresses(), dataset=old))
    assert veteran.read(0, 13) == b"first edition"
    north.follow(RETIRE)
    holdings = "({} has {new:.12}, {} has {new:.12} and {old:.12})"
    holdings = holdings.format(*addresses(), new=new, old=old)
    assert holdings in fails("ls", *flags(addresses()), "--dataset", old)
    with pytest.raises(DatasetError, match=re.escape(holdings)):
        veteran.read(0, 13)


def test_a_bad_previous_version_stops_the_start(shared, tmp_path):
    start = "serve", shared.dataset, "--listen=127.0.0.1:0"
    assert "--previous: " in fails(*start, "--previous", tmp_path / "missing")
    path, _ = random_dataset(tmp_path, 9000, 100)
    (path / "messages").write_bytes(bytes(9000))
    assert f"{path} is damaged" in fails(*start, env={"PCBR_PREVIOUS": str(path)})


@pytest.mark.parametrize("size", [90_000, 300], ids=["as long", "shorter"])
def test_a_version_that_was_copied_over_is_dropped(tmp_path, enter, size):
    path, _ = random_dataset(tmp_path / "old", 90_000, 100)
    other, _ = random_dataset(tmp_path / "new", size, 100, seed=1)
    server = enter(Server(path))
    assert served(server) == [id_of(path)]
    copy_over(other, path)
    reload(server)
    assert served(server) == [id_of(other)]
    eventually(lambda: health(server.address) == "SERVING")


def test_with_no_version_left_the_server_refuses_calls_and_lives(tmp_path, enter):
    path, _ = random_dataset(tmp_path, 90_000, 100)
    server = enter(Server(path))
    (dataset_id,) = served(server)
    for name in "messages", "digests":
        os.truncate(path / name, 0)
    reload(server, "not reloaded")
    calls = stub(enter(channel(server.address)))
    table = pb.GetTableRequest(dataset_id=bytes.fromhex(dataset_id), table=pb.TABLE_DIGESTS)
    for call in calls.Retrieve(selection(dataset_id, 900)), calls.GetTable(table):
        with pytest.raises(grpc.RpcError):
            list(call)
        assert call.code().name == "UNAVAILABLE"
    eventually(lambda: health(server.address) == "NOT_SERVING")
    assert "send SIGHUP" in server.log and server.process.poll() is None


WITHOUT_THE_EXTENSION = """import runpy, sys
sys.modules["pcbr.gpu_kernels._native"] = None
runpy.run_module("pcbr.cli", run_name="__main__")"""


@pytest.mark.parametrize(
    ("name", "launcher"),
    [
        ("messages", None),
        ("digests", None),
        ("messages", [sys.executable, "-P", "-c", WITHOUT_THE_EXTENSION]),
    ],
    ids=["in the kernels", "in Python", "in NumPy"],
)
def test_a_file_that_is_cut_short_ends_the_server_with_a_reason(tmp_path, enter, name, launcher):
    path, _ = random_dataset(tmp_path, 16 << 20, 1 << 16)
    server = enter(Server(path, "--threads=4", launcher=launcher))
    (dataset_id,) = served(server)
    assert launcher is None or "numpy back end" in server.log
    os.truncate(path / name, 0)
    calls = stub(enter(channel(server.address)))
    table = pb.GetTableRequest(dataset_id=bytes.fromhex(dataset_id), table=pb.TABLE_DIGESTS)
    with pytest.raises(grpc.RpcError):
        list(calls.Retrieve(selection(dataset_id, 256)))
        list(calls.GetTable(table))
    assert server.process.wait(20) == 128 + signal.SIGBUS
    assert server.log.count(f"pcbr: a file of {path} was cut short") == 1


class Card(Backend):
    """Like a GPU or a cluster, it never reads the server's mapping. Two fit at a time."""

    name = "card"
    on_gpu = True

    def __init__(self, cards, dataset, loading):
        dataset.require_whole(1, range(len(dataset.data)), int)
        loading.make_room()
        if len(cards) == 2:
            raise BackendError("it does not fit")
        cards.add(self)
        self.close = partial(cards.remove, self)

    def answer(self, queries):
        raise NotImplementedError


OPENERS = {
    "cpu": lambda: partial(open_locally, BackendChoice("numpy", 1)),
    "card": lambda: partial(Card, set()),
}


@pytest.fixture(params=OPENERS)
def opener(request):
    return OPENERS[request.param]()


@pytest.fixture
def editions(tmp_path):
    return [random_dataset(tmp_path / str(seed), 9000, 100, seed)[0] for seed in range(5)]


def point(link, target):
    link.unlink(missing_ok=True)
    link.symlink_to(target)
    return link


def spoil(file, keep_time=False):
    before = file.stat()
    with open(file, "r+b") as opened:
        opened.write(b"spoilt")
    later_ns = 0 if keep_time else 10**9
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns + later_ns))


@pytest.mark.parametrize("keep_time", [False, True])
@pytest.mark.parametrize("name", ["messages", "digests", "index"])
def test_damage_in_any_file_is_unhealthy_on_any_back_end(tmp_path, opener, name, keep_time):
    path, _ = random_dataset(tmp_path, 9000, 100)
    versions = Versions(path, opener)
    versions.load()
    stamp = (path / name).stat().st_ctime_ns
    eventually(lambda: spoil(path / name, keep_time) or (path / name).stat().st_ctime_ns != stamp)
    with pytest.raises(DatasetError, match="damaged"):
        versions.load()
    assert not versions.healthy()
    random_dataset(tmp_path, 9000, 100, replace=True)
    versions.load()
    assert versions.healthy() and list(versions.served) == [id_of(path)]


@pytest.mark.parametrize("spoilt", [0, 1], ids=["older", "newest"])
def test_only_the_rewritten_version_is_dropped(tmp_path, opener, editions, spoilt):
    ids = [id_of(path) for path in editions]
    versions = Versions(tmp_path / "current", opener)
    for path in editions[:2]:
        point(tmp_path / "current", path)
        versions.load()
    spoil(editions[spoilt] / "messages")
    (editions[1 - spoilt] / "messages").chmod(0o400)  # which is no write
    point(tmp_path / "current", tmp_path / "missing")
    with pytest.raises(DatasetError):
        versions.load()
    assert list(versions.served) == [ids[1 - spoilt]]
    assert versions.healthy() == (spoilt == 0)


def test_a_dataset_that_is_written_to_during_its_check_is_refused(editions):
    def opener(dataset, loading):
        backend = OPENERS["cpu"]()(dataset, loading)
        spoil(editions[0] / "messages")
        return backend

    with pytest.raises(DatasetError, match="changed while it was being checked"):
        Versions(editions[0], opener).load()


def test_a_reload_serves_what_a_restart_would(tmp_path, opener, editions):
    ids = [id_of(path) for path in editions]
    versions = Versions(tmp_path / "current", opener, tmp_path / "previous")

    def load(newest, previous):
        point(tmp_path / "current", editions[newest])
        point(tmp_path / "previous", editions[previous])
        versions.load()
        return [ids.index(key) for key in versions.served]

    for newest, previous in (1, 0), (2, 0), (0, 2), (4, 3), (4, 1), (2, 4):
        assert load(newest, previous) == [newest, previous]
    assert load(2, 2) == [2]
    spoil(editions[0] / "messages")
    assert load(1, 0)[0] == 1 and ids[0] not in versions.served and versions.healthy()
