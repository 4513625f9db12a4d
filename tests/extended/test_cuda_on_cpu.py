"""The real host code and the unchanged kernels, on the stand-in for CuPy."""

import logging
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from support.kernels.backend_suite import (
    assert_answers,
    bucket_tables,
    check,
    check_extents,
    check_folding,
    each_case,
    enough_for_threads,
    every_kind,
    folds,
    mixed_batch,
    selections,
    sparse,
    subpacket_counts,
)
from support.kernels.gpu_cases import many_buckets, wide_batch_sizes, wide_shapes
from support.network.relay import health
from support.processes.running import ROOT, Server, eventually, fails, random_dataset
from support.schemes import reference

from pcbr.client import Client, ServerError
from pcbr.core.errors import BackendError, DatasetError, WrongAnswerError
from pcbr.gpu_kernels.backend import CpuBackend
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.services.versions import Versions, open_locally

STAND_IN = ROOT / "tests/support/kernels/cuda_stand_in"
RNG = np.random.default_rng(0)
DATA = RNG.integers(0, 256, (300, 200), np.uint8)


@pytest.fixture(scope="module", autouse=True)
def stand_in(tmp_path_factory):
    before = set(sys.modules)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(STAND_IN)
        patch.setenv("PYTHONPATH", str(STAND_IN))
        patch.setenv("STAND_IN_BUILDS", str(tmp_path_factory.mktemp("kernels")))
        yield
    for name in set(sys.modules) - before:
        if name.startswith(("cupy", "pcbr.gpu_kernels.cuda")):
            del sys.modules[name]


@pytest.fixture(autouse=True)
def machine(stand_in):
    from simulated_gpu import machine

    machine.reset()
    return machine


def gpu(data, **options):
    from pcbr.gpu_kernels.cuda.backend import CudaBackend

    return CudaBackend(data, 1, **options)


def is_right(backend, queries):
    expected = [reference.answer(query, DATA) for query in queries]
    return all(map(np.array_equal, backend.answer(queries), expected))


@each_case
def test_the_suite_under_asan_and_ubsan(case):
    check(gpu, case)


@pytest.mark.parametrize("case", [enough_for_threads, subpacket_counts, bucket_tables])
def test_under_tsan(machine, case):
    machine.sanitizers = "thread"
    check(gpu, case)


@pytest.mark.parametrize("sanitizers", ["address,undefined", "thread"])
@pytest.mark.parametrize(
    ("case", "kernels"),
    [
        (wide_batch_sizes, {"find_takers", "select_wide"}),
        (wide_shapes, {"find_takers", "select_wide"}),
        (many_buckets, {"deal", "running_sums", "sparse"}),
    ],
)
def test_the_kernels_that_share_memory(machine, sanitizers, case, kernels):
    machine.sanitizers = sanitizers
    check(gpu, case)
    assert {kernel for kernel, _, _ in machine.launches} == kernels


def test_folded_answers_are_right():
    check_folding(gpu)


def test_a_wide_batch_over_an_extent(machine):
    extent = gpu(DATA).over(range(3, 290))
    assert_answers(extent, selections(RNG, 40, 287, fold=3), DATA[3:290])
    assert machine.launches[-1][0] == "select_wide"


@pytest.mark.parametrize(
    ("barrier", "case"),
    [
        ("the old tables are no longer in use", wide_shapes),
        ("the new tables are whole", wide_shapes),
        ("every run has its total", many_buckets),
    ],
)
def test_tsan_reports_a_missing_barrier(machine, monkeypatch, barrier, case):
    monkeypatch.setenv("TSAN_OPTIONS", "halt_on_error=1")
    machine.sanitizers = "thread"
    machine.edit_source = lambda code: code.replace(f"__syncthreads(); // {barrier}", "")
    with pytest.raises(BackendError):
        check(gpu, case)
    assert "data race" in machine.report


@pytest.mark.parametrize("case", [folds, mixed_batch])
def test_in_the_smallest_pieces(case):
    check(lambda data: gpu(data, launch_bytes=500), case)


@pytest.mark.parametrize("case", [folds, mixed_batch])
def test_over_several_gpus(machine, case):
    check(BackendChoice("cuda", devices=None).open, case)
    assert {device for _, _, device in machine.launches} == {0, 1, 2}


@pytest.mark.parametrize("devices", [(1,), None], ids=["one", "all"])
def test_extents(devices):
    """A kernel gets only the extent's memory here, so ASan reports any read outside it."""
    check_extents(BackendChoice("cuda", devices=devices).open)


def test_only_the_gpus_that_hold_an_extent_work(machine):
    backend = BackendChoice("cuda", devices=None).open(DATA)  # shards meet at 96 and 200
    uploads = list(machine.uploads)
    for start, stop, holders in (3, 96, {0}), (96, 200, {1}), (199, 201, {1, 2}):
        machine.launches.clear()
        extent = backend.over(range(start, stop))
        assert_answers(extent, every_kind(RNG, stop - start), DATA[start:stop])
        assert {device for _, _, device in machine.launches} == holders
    assert machine.uploads == uploads


def test_gpus_work_side_by_side_and_each_on_one_pass_of_any_version(machine):
    import cupy

    old, new = (BackendChoice("cuda", devices=None).open(DATA) for _ in range(2))
    queries = selections(RNG, 1, 50)
    machine.launches.clear()
    held = []  # the GPU of each pass that has begun and waits at the gate
    gate = threading.Event()

    def hold():
        held.append(cupy.cuda.get_current_stream()._device)
        gate.wait()

    machine.unhung = SimpleNamespace(wait=hold)

    def read(backend, first):
        assert_answers(backend.over(range(first, first + 50)), queries, DATA[first : first + 50])

    with ThreadPoolExecutor(3) as pool:
        try:
            reads = [pool.submit(read, *each) for each in [(old, 1), (new, 2), (new, 203)]]
            eventually(lambda: set(held) == {0, 2}, 20)
            assert not wait(reads, timeout=0.2).done
            assert len(held) == 2
        finally:
            gate.set()
    for each in reads:
        each.result()
    assert len(machine.launches) == 3


@pytest.mark.parametrize(
    ("sanitizers", "right", "wrong", "report"),
    [
        (
            "address,undefined",
            "source.at + 1 < messages.lanes",
            "source.at + 1 <= messages.lanes",
            "heap-buffer-overflow",
        ),
        (
            "address,undefined",
            "wanted ? *from :",
            "wanted ? *(const uint4 *)&from->y :",
            "misaligned",
        ),
        ("thread", "atomicXor(&out->x, sum.x)", "out->x ^= sum.x", "data race"),
    ],
)
def test_a_planted_fault_is_reported(machine, monkeypatch, sanitizers, right, wrong, report):
    monkeypatch.setenv("TSAN_OPTIONS", "halt_on_error=1")
    machine.sanitizers, machine.edit_source = sanitizers, lambda code: code.replace(right, wrong)
    with pytest.raises(BackendError):
        gpu(DATA).answer([sparse(RNG, 300, 3, [900]), sparse(RNG, 300, 3, [1])])
    assert report in machine.report


def test_one_small_query_is_split_over_every_multiprocessor(machine):
    assert is_right(gpu(DATA), selections(RNG, 1, 300))
    ((kernel, (_, split_blocks, _), _),) = machine.launches
    assert kernel == "select_each" and split_blocks >= 2


def test_uploads_and_batches_go_in_bounded_overlapping_pieces(machine, monkeypatch):
    monkeypatch.setattr("pcbr.gpu_kernels.cuda.device._UPLOAD_BYTES", 10_000)
    backend = gpu(DATA, launch_bytes=20_000)
    held, uploads = machine.peak, list(machine.uploads)
    assert sum(uploads) == held == 300 * 208 and max(uploads) <= 10_000
    assert is_right(backend, [*selections(RNG, 40, 300, 2, 50), sparse(RNG, 300, 4, [9] * 500)])
    assert machine.peak - held <= 2 * 20_100 and machine.overlapped and machine.uploads == uploads
    backend.close()
    assert machine.used == [0, 0, 0]


def test_out_of_memory_means_smaller_pieces_and_is_never_fatal(machine):
    backend, queries = gpu(DATA), selections(RNG, 20, 300, fold=30)
    machine.memory_bytes = machine.peak + 10
    with pytest.raises(BackendError, match="out of memory"):
        backend.answer(queries)
    machine.memory_bytes += 30_000
    assert backend.healthy and is_right(backend, queries)


def test_after_a_fatal_error_nothing_is_answered(machine):
    backend = BackendChoice("cuda", devices=(0, 2)).open(DATA)
    for machine.broken in True, False:
        with pytest.raises(BackendError, match="restart the server"):
            backend.answer(selections(RNG, 1, 300))
        assert not backend.healthy


def no_headers(source):
    raise RuntimeError("Failed to find CUDA headers")


@pytest.mark.parametrize(
    ("setting", "value", "reason"),
    [
        ("memory_bytes", 1000, "do not fit the free memory of GPU 0"),
        ("edit_source", no_headers, "Failed to find CUDA headers"),
        ("driver", 12080, "driver is for CUDA 12.8"),
        ("driver", 0, "no usable NVIDIA driver"),
        ("devices", 0, "CUDA sees 0 GPUs"),
    ],
)
def test_auto_falls_back_and_says_why_but_cuda_does_not(machine, caplog, setting, value, reason):
    assert BackendChoice().open(DATA).name == "cuda (GPU 0)"
    setattr(machine, setting, value)
    with caplog.at_level(logging.INFO):
        assert BackendChoice().open(DATA).name.startswith("native")
    assert reason in caplog.text
    with pytest.raises(BackendError, match=reason):
        BackendChoice("cuda").open(DATA)


def test_a_gpu_that_disagrees_with_the_cpu_is_refused_even_by_auto(machine):
    machine.edit_source = lambda code: code.replace("(shift & 3) * 8", "(shift & 2) * 8")
    with pytest.raises(WrongAnswerError, match="disagree"):
        BackendChoice().open(DATA)


@pytest.mark.parametrize("shape", [(20, 1600), (600, 17)])
def test_the_start_up_check_runs_every_kernel(machine, shape):
    from pcbr.gpu_kernels.cuda.source import KERNELS

    BackendChoice("cuda").open(RNG.integers(0, 256, shape, np.uint8))
    names = [kernel for kernel, _, _ in machine.launches]
    assert set(names) == set(KERNELS)
    assert names.count("select_wide") == 2  # for aligned subpackets, and for others


def test_the_start_up_check_refuses_a_wrong_table(machine):
    machine.edit_source = lambda code: code.replace("(entry >> i) & 1", "(entry >> i) == 1")
    with pytest.raises(WrongAnswerError, match="disagree"):
        BackendChoice().open(DATA)


def test_the_start_up_check_goes_through_the_messages_once(monkeypatch):
    monkeypatch.setattr("pcbr.gpu_kernels.cuda.check._SEGMENT_BYTES", 100 * 200)
    answer, read = CpuBackend.answer, []

    def noting(cpu, queries):
        first = (cpu._data.ctypes.data - DATA.ctypes.data) // 200
        read.append(range(first, first + len(cpu._data)))
        return answer(cpu, queries)

    monkeypatch.setattr(CpuBackend, "answer", noting)
    BackendChoice("cuda").open(DATA)
    assert read == [range(100), range(100, 200), range(200, 300)]


@pytest.mark.parametrize("stop_in", ["upload", "check"])
def test_a_stopping_server_gives_up_opening_the_card(machine, monkeypatch, tmp_path, stop_in):
    from pcbr.gpu_kernels.cuda.device import DeviceMessages

    def stop_during(owner, name):
        method = getattr(owner, name)

        def stopping(*arguments):
            calls.append(name)
            versions.abandon_loading()
            return method(*arguments)

        monkeypatch.setattr(owner, name, stopping)

    calls = []
    monkeypatch.setattr("pcbr.gpu_kernels.cuda.check._SEGMENT_BYTES", 10_000)
    path, _ = random_dataset(tmp_path, 100_000, 1024)
    versions = Versions(path, partial(open_locally, BackendChoice()))
    stop_during(CpuBackend, "answer")
    if stop_in == "upload":
        stop_during(DeviceMessages, "_upload")
        monkeypatch.setattr("pcbr.gpu_kernels.cuda.start.check_against_cpu", pytest.fail)
    with pytest.raises(BackendError, match="the server is stopping"):  # and takes no CPU instead
        versions.load()
    assert len(calls) == 1 and not machine.launches


def test_a_hung_card_is_unhealthy(machine, monkeypatch, caplog):
    backend = gpu(DATA)
    monkeypatch.setattr("pcbr.gpu_kernels.cuda.backend.HUNG_SECONDS", 0)
    assert backend.healthy
    machine.unhung.clear()
    with ThreadPoolExecutor(1) as pool:
        answering = pool.submit(is_right, backend, selections(RNG, 1, 300))
        try:
            eventually(lambda: not backend.healthy, 10)
        finally:
            machine.unhung.set()
    assert answering.result() and backend.healthy and "has not finished" in caplog.text


def test_a_reload_needs_room_for_two_versions_and_never_leaves_the_gpu(machine, tmp_path):
    def load(size, seed):
        random_dataset(tmp_path, size, 1024, seed, replace=True)
        versions.load()
        return list(versions.served)

    machine.memory_bytes = 1_000_000
    versions = Versions(tmp_path / "dataset", partial(open_locally, BackendChoice()))
    for seed in range(4):
        served = load(400_000, seed)
        assert all(version.backend.on_gpu for version in versions.served.values())
    assert len(served) == 2 and machine.freed_by == ["pcbr-closer"] * 2
    with pytest.raises(BackendError, match="do not fit"):
        load(700_000, 9)
    assert list(versions.served) == served[:1] and versions.healthy()


def test_damaged_digests_are_unhealthy_and_the_repair_stays_on_the_gpu(machine, tmp_path):
    machine.memory_bytes = 600_000  # for one version
    path, _ = random_dataset(tmp_path, 400_000, 1024)
    versions = Versions(path, partial(open_locally, BackendChoice()))
    versions.load()
    with open(path / "digests", "r+b") as file:
        file.write(b"damage")
    with pytest.raises(DatasetError, match="digests file differs"):
        versions.load()
    assert not versions.healthy()
    random_dataset(tmp_path, 400_000, 1024, replace=True)
    versions.load()
    (version,) = versions.served.values()
    assert versions.healthy() and version.backend.on_gpu


def test_end_to_end_until_the_gpu_fails(tmp_path, enter):
    path, data = random_dataset(tmp_path, 50_000, 1001)
    breaker = {"STAND_IN_BREAKER": str(tmp_path / "broken")}
    one = enter(Server(path, "--backend", "cuda", "--device", "0, 2", env=breaker))
    other = enter(Server(path))
    for scheme in "capacity", "compact":
        client = enter(Client([one.address, other.address], scheme))
        assert client.retrieve_many(range(20), 15) == [data[n * 1001 :][:15015] for n in range(20)]
    assert "cuda (GPU 0) + cuda (GPU 2) back end" in one.log and "cuda (GPU 0) back" in other.log
    assert health(one.address) == "SERVING"
    (tmp_path / "broken").touch()
    with pytest.raises(ServerError, match="back end failed"):
        client.retrieve(0, 1)
    eventually(lambda: health(one.address) == "NOT_SERVING")
    assert "restart the server" in one.log
    assert "CUDA sees 3 GPUs" in fails(
        "serve", path, "--listen=127.0.0.1:0", "--backend=cuda", "--device=7"
    )


@pytest.mark.parametrize(
    ("position", "spoil", "complaint"),
    [
        (0, lambda out, cupy: np.zeros(16, np.uint8), "host array"),
        (0, lambda out, cupy: out[1:], "alignment"),
        (0, lambda out, cupy: out[::2], "contiguity"),
        (0, lambda out, cupy: cupy.empty((4,), np.int32), "element type"),
        (2, lambda out, cupy: np.int32(1), "scalar type"),
        (8, lambda out, cupy: 1, "argument count"),
    ],
)
def test_the_stand_in_is_strict(position, spoil, complaint):
    import cupy

    from pcbr.gpu_kernels.cuda.source import SOURCE

    cupy.cuda.Device(0).use()
    (kernel := cupy.RawKernel(SOURCE, "sparse", ())).compile()
    out, numbers = cupy.zeros((32,), np.uint8), cupy.asarray(np.zeros(2, np.int64))
    arguments = [out, out, 1, 1, 1, 1, numbers, numbers]
    with pytest.raises(AssertionError, match="launch shape"):
        kernel((1, 65536), (256,), tuple(arguments))
    with pytest.raises(AssertionError, match="two streams"), cupy.cuda.Stream(True):
        kernel((1,), (256,), tuple(arguments))
    arguments[position : position + 1] = [spoil(out, cupy)]
    with pytest.raises(AssertionError, match=complaint):
        kernel((1,), (256,), tuple(arguments))
