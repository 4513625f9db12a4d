"""One server on a real Dask cluster of worker processes, on loopback."""

import gc
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from itertools import count

import distributed
import numpy as np
import pytest
from support.kernels.backend_suite import (
    assert_answers,
    check,
    check_extents,
    each_case,
    selections,
)
from support.network.relay import health
from support.processes.running import (
    Listener,
    Server,
    dead_address,
    eventually,
    fails,
    random_dataset,
)
from support.schemes import reference

from pcbr.client import Client
from pcbr.core.errors import BackendError
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.services import cluster as module
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack

QUERIES = selections(np.random.default_rng(0), 9, 96, fold=5)


@contextmanager
def started(workers, threads=1):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with distributed.LocalCluster(
        n_workers=workers, threads_per_worker=threads, **options
    ) as local:
        cluster = module.Cluster(local.scheduler_address, BackendChoice("native"), None, False)
        cluster.local = local
        with cluster.client:
            yield cluster


@pytest.fixture(scope="module")
def cluster():
    with started(2, threads=2) as cluster:
        yield cluster


@pytest.fixture
def dataset(tmp_path):
    return open_dataset(random_dataset(tmp_path, 96 * 100, 100)[0])


def is_right(answers, dataset):
    expected = [reference.answer(query, dataset.data) for query in QUERIES]
    return all(np.array_equal(a, b) for a, b in zip(answers, expected, strict=True))


def shares(cluster):
    """For each worker, the number of messages in each back end that it holds."""

    def held():
        from pcbr.gpu_kernels.backend import CpuBackend

        gc.collect()
        return [len(each._data) for each in gc.get_objects() if CpuBackend in type(each).__mro__]

    return sorted(cluster.client.run(held).values())


def freeze_a_worker_in_a_batch(cluster, backend, pool):
    pid = next(iter(cluster.client.run(os.getpid).values()))
    os.kill(pid, signal.SIGSTOP)
    batch = pool.submit(backend.answer, QUERIES)
    eventually(lambda: cluster.client.rpc.active)
    assert not wait([batch], timeout=0.3).done
    return pid, batch


@pytest.fixture
def open_backend(cluster, tmp_path):
    numbers = count()

    def open_backend(data):
        (tmp_path / "data").write_bytes(data)
        path = tmp_path / str(next(numbers))
        pack(tmp_path / "data", path, data.shape[1])
        return cluster.open(open_dataset(path))

    return open_backend


@contextmanager
def passes_held(cluster, gate):
    """Make workers note each pass, and hold it until the file `gate` exists.

    Yields a function that lists, for each worker, how many messages each of its passes had.
    """

    def hold():
        from pcbr.gpu_kernels.native import NativeBackend

        def answer(self, queries):
            NativeBackend.passes.append(len(self._data))
            while not gate.exists():
                time.sleep(0.01)
            return super(NativeBackend, self).answer(queries)

        NativeBackend.passes = []
        NativeBackend.answer = answer

    def noted():
        from pcbr.gpu_kernels.native import NativeBackend

        return NativeBackend.passes

    def restore():
        from pcbr.gpu_kernels.native import NativeBackend

        del NativeBackend.answer

    cluster.client.run(hold)
    try:
        yield lambda: sorted(cluster.client.run(noted).values())
    finally:
        gate.touch()
        cluster.client.run(restore)


def read_extent(backend, dataset, start, stop):
    queries = selections(np.random.default_rng(start), 2, stop - start, fold=3)
    assert_answers(backend.over(range(start, stop)), queries, dataset.data[start:stop])


@each_case
def test_the_suite(open_backend, case):
    check(open_backend, case)


def test_extents(open_backend):
    check_extents(open_backend)


def test_a_pass_is_no_task_and_its_error_reaches_the_server(cluster, dataset):
    scheduler = cluster.local.scheduler
    with closing(cluster.open(dataset)) as backend:
        tasks_before = scheduler.n_tasks
        assert is_right(backend.answer(QUERIES), dataset)
        assert scheduler.n_tasks == tasks_before
        with pytest.raises(BackendError, match=r"worker failed.*ZeroDivision"):
            backend._on_shards(range(96), lambda overlap: lambda shard: 1 / 0)


def test_turns_are_weighed_by_the_costs_of_the_workers(cluster, dataset, monkeypatch):
    monkeypatch.setattr(cluster, "choice", BackendChoice("numpy"))
    with closing(cluster.open(dataset)) as backend:
        assert backend.costs == NumpyBackend.costs != module.ClusterBackend.costs


def test_only_the_workers_that_hold_an_extent_work(cluster, dataset, tmp_path):
    with closing(cluster.open(dataset)) as backend, passes_held(cluster, tmp_path) as passes:
        read_extent(backend, dataset, 3, 48)
        assert passes() == [[], [45]]
        read_extent(backend, dataset, 48, 60)
        assert passes() == [[12], [45]]
        read_extent(backend, dataset, 45, 53)
        assert passes() == [[12, 5], [45, 3]]

        assert backend.lanes == 2
        assert backend.lane_of(range(3, 9)) == backend.lane_of(range(48))
        assert len({backend.lane_of(range(first, first + 2)) for first in (46, 47, 48)}) == 3


def test_workers_work_side_by_side_and_each_on_one_pass(cluster, dataset, tmp_path):
    gate = tmp_path / "gate"
    with (
        closing(cluster.open(dataset)) as backend,
        ThreadPoolExecutor(3) as pool,
        passes_held(cluster, gate) as passes,
    ):
        reads = [pool.submit(read_extent, backend, dataset, at, at + 20) for at in (1, 22, 51)]
        eventually(lambda: all(passes()))
        assert not wait(reads, timeout=0.3).done
        assert passes() == [[20], [20]]
        gate.touch()
        for read in reads:
            read.result(30)
        assert passes() == [[20], [20, 20]]


def test_an_extent_does_not_wait_for_a_shard_that_it_does_not_need(cluster, dataset, monkeypatch):
    monkeypatch.setattr(module, "SETTLE_SECONDS", 60)
    with closing(cluster.open(dataset)) as backend:
        (first,) = (each for each in backend._layout.values() if 0 in each.messages)
        first.shard.cancel()
        assert not backend.healthy
        read_extent(backend, dataset, 48, 96)
        monkeypatch.setattr(module, "RECOVERY_SECONDS", 0.1)
        with pytest.raises(BackendError, match="lost shards"):
            read_extent(backend, dataset, 47, 96)


def test_a_client_s_region_reaches_only_its_workers(cluster, tmp_path, enter):
    path, data = random_dataset(tmp_path, 200 * 100, 100)  # the shards meet at message 96
    sharded = enter(Server(path, "--cluster", cluster.local.scheduler_address))
    plain = enter(Server(path))
    client = enter(Client([sharded.address, plain.address], "compact", region=3200))
    with passes_held(cluster, tmp_path) as passes:
        assert client.retrieve(40, 1) == data[4000:4100]
        assert passes() == [[], [32]]
        assert client.retrieve(95, 2) == data[9500:9700]
        assert passes() == [[1], [32, 32]]


def test_clients_see_no_difference_even_across_a_reload(cluster, tmp_path, enter):
    path, data = random_dataset(tmp_path, 50_000, 1001)
    sharded = enter(Server(path, "--cluster", cluster.local.scheduler_address))
    plain = enter(Server(path))
    for scheme in "capacity", "compact":
        client = enter(Client([sharded.address, plain.address], scheme))
        assert enter(Client(client.servers, "keys")).read_file("data.bin") == data
        assert client.retrieve_many(range(20), 15) == [data[n * 1001 :][:15015] for n in range(20)]
    assert "2 of 2 shards" in sharded.log and health(sharded.address) == "SERVING"
    _, new = random_dataset(tmp_path, 9000, 100, seed=1, replace=True)
    for server in sharded, plain:
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda log=server: log.log.count("serving dataset") == 2)
    assert client.read(5, 9) == data[5:14]
    client.refresh()
    assert client.read(5, 9) == new[5:14]
    sharded.process.terminate()
    assert sharded.process.wait(30) == 0 and "Traceback" not in sharded.log


@pytest.mark.parametrize("name", ["digests", "messages"])
def test_damage_that_keeps_a_file_s_time_makes_the_server_unhealthy(cluster, dataset, enter, name):
    server = enter(Server(dataset.path, "--cluster", cluster.local.scheduler_address))
    assert health(server.address) == "SERVING"
    before = (dataset.path / name).stat()
    with open(dataset.path / name, "r+b") as file:
        file.write(b"damage")
    os.utime(dataset.path / name, ns=(before.st_atime_ns, before.st_mtime_ns))
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: health(server.address) == "NOT_SERVING", 20)
    assert f"the {name} file of dataset" in server.log


def test_a_damaged_shard_or_a_bad_address_is_refused(cluster, dataset):
    with open(dataset.path / "messages", "r+b") as file:
        file.write(b"damage")
    words = "serve", dataset.path, "--listen=127.0.0.1:0", "--cluster"
    assert "is damaged" in fails(*words, cluster.local.scheduler_address)
    assert "HOST:PORT" in fails(*words, "scheduler")


def test_plaintext_to_a_scheduler_or_worker_off_loopback_is_refused(cluster, dataset, monkeypatch):
    monkeypatch.setattr(module.Address, "is_loopback", False)
    with pytest.raises(ValueError, match="--insecure"):
        module.Cluster(cluster.local.scheduler_address, BackendChoice(), None, False)
    with pytest.raises(ValueError, match="--insecure"):
        cluster.open(dataset)


def test_a_failed_split_is_repeated_and_a_lost_version_fails_at_once(cluster, dataset, monkeypatch):
    monkeypatch.setattr(module, "SETTLE_SECONDS", 0.5)
    with closing(cluster.open(dataset)) as backend:
        backend._layout = {}  # as a split leaves it when the scheduler fails halfway
        assert is_right(backend.answer(QUERIES), dataset)
        (dataset.path / "messages").unlink()
        backend._layout = {}
        with pytest.raises(BackendError, match="cannot load its shard"):
            backend.answer(QUERIES)


def test_dask_recovers_a_worker_that_is_killed_in_a_batch(cluster, dataset, monkeypatch, caplog):
    caplog.set_level("INFO", "pcbr")
    monkeypatch.setattr(module, "SETTLE_SECONDS", 60)
    with closing(cluster.open(dataset)) as backend, ThreadPoolExecutor() as pool:
        eventually(lambda: shares(cluster) == [[48], [48]])
        pid, batch = freeze_a_worker_in_a_batch(cluster, backend, pool)
        os.kill(pid, signal.SIGKILL)
        assert is_right(batch.result(60), dataset)
        assert shares(cluster) == [[48], [48]] and "loading 1 of 2 shards" in caplog.text
    eventually(lambda: shares(cluster) == [[], []])


def test_workers_that_join_and_leave(dataset, monkeypatch):
    monkeypatch.setattr(module, "SETTLE_SECONDS", 0.5)
    with started(1) as cluster, closing(cluster.open(dataset)) as backend:
        assert shares(cluster) == [[96]]
        extent = backend.over(range(96))
        cluster.local.scale(3)
        eventually(lambda: shares(cluster) == [[32], [32], [32]])
        assert is_right(extent.answer(QUERIES), dataset)
        assert backend.lanes == 3

        for nanny in cluster.local.workers.values():
            nanny.status = distributed.core.Status.closing_gracefully  # so that it restarts nothing
        with ThreadPoolExecutor() as pool:
            pid, batch = freeze_a_worker_in_a_batch(cluster, backend, pool)
            os.kill(pid, signal.SIGKILL)
            assert is_right(batch.result(60), dataset)
        assert shares(cluster) == [[48], [48]]

        monkeypatch.setattr(module, "RECOVERY_SECONDS", 2)
        for pid in cluster.client.run(os.getpid).values():
            os.kill(pid, signal.SIGKILL)
        with pytest.raises(BackendError, match="lost shards"):
            backend.answer(QUERIES)
        assert not backend.healthy


def test_a_scheduler_that_returns_after_dask_has_given_up(tmp_path, enter):
    path, data = random_dataset(tmp_path, 9000, 100)
    with dead_address() as address:
        host, port = address.split(":")
    scheduler = "scheduler", "--host", host, "--port", port
    worker = "worker", address, "--host", host, "--no-nanny", "--nthreads=1", "--memory-limit=0"

    def start_cluster():
        launcher, quiet = [sys.executable, "-m", "dask"], f"--dashboard-address={host}:0"
        return [enter(Listener(*words, quiet, launcher=launcher)) for words in (scheduler, worker)]

    processes = start_cluster()
    eventually(lambda: "Register worker" in processes[0].log)
    impatient = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "2s"}
    sharded, plain = enter(Server(path, "--cluster", address, env=impatient)), enter(Server(path))
    client = enter(Client([sharded.address, plain.address]))
    for process in processes:
        process.kill()
    eventually(lambda: "closing client" in sharded.log)
    assert health(sharded.address) == "NOT_SERVING"
    start_cluster()
    eventually(lambda: health(sharded.address) == "SERVING")
    assert client.read(5, 900) == data[5:905]
    sharded.process.terminate()
    assert sharded.process.wait(30) == 0
