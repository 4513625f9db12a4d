"""The GPU's host code at real sizes, over a null device: it counts, and computes nothing."""

import math
import sys
from collections import Counter
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import pytest

from pcbr.core.query import BucketQuery, SelectionQuery

GIB = 1 << 30
PROCESSORS = 108


class Array:
    def __init__(self, shape, dtype):
        self.shape, self.nbytes = shape, math.prod(shape) * np.dtype(dtype).itemsize

    def __getitem__(self, messages):
        return self

    def get(self, **options):
        pass


@pytest.fixture
def null(monkeypatch):
    seen = SimpleNamespace(uploaded=0, launches=[], largest=0)

    def allocate(shape, dtype):
        seen.largest = max(seen.largest, (array := Array(shape, dtype)).nbytes)
        return array

    def asarray(host):
        seen.uploaded += host.nbytes
        return Array(host.shape, host.dtype)

    def kernel(source, name, options):
        return MagicMock(side_effect=lambda *call: seen.launches.append((name, *call)))

    class Stream(nullcontext):
        def __init__(self, non_blocking=False):
            super().__init__()

        def synchronize(self):
            pass

    cupy = MagicMock(empty=allocate, zeros=allocate, asarray=asarray, RawKernel=kernel)
    cupy.cuda.Stream = cupy.cuda.get_current_stream = Stream
    cupy.cuda.runtime.CUDARuntimeError = cupy.cuda.driver.CUDADriverError = RuntimeError
    cupy.cuda.Device().attributes = {"MultiProcessorCount": PROCESSORS}
    pinned = SimpleNamespace(empty_pinned=lambda shape, dtype: np.broadcast_to(np.uint8(0), shape))
    before = set(sys.modules)
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setitem(sys.modules, "cupyx", pinned)
    monkeypatch.setattr("pcbr.gpu_kernels.cuda.device.DeviceMessages._upload", lambda *_: None)
    from pcbr.gpu_kernels.cuda.backend import CudaBackend

    def open_backend(message_bytes, data_bytes=64 * GIB):
        data = np.broadcast_to(np.uint8(0), (data_bytes // message_bytes, message_bytes))
        backend, seen.largest = CudaBackend(data, 0), 0
        return backend, len(data)

    seen.open = open_backend
    yield seen
    for name in set(sys.modules) - before:
        if name.startswith("pcbr.gpu_kernels.cuda."):
            del sys.modules[name]
            delattr(sys.modules["pcbr.gpu_kernels.cuda"], name.rpartition(".")[2])


@pytest.mark.parametrize(
    ("message_bytes", "fold", "servers"), [(16384, 64, 2), (4096, 1, 2), (4096, 1, 3), (4096, 2, 7)]
)
def test_digits_go_up_once_and_128_queries_share_each_read(null, message_bytes, fold, servers):
    backend, messages = null.open(message_bytes)
    digits = np.zeros(messages * (servers - 1).bit_length() // 8, np.uint8)
    backend.answer([SelectionQuery(servers - 1, fold, 0, fold, digits)] * 256)
    assert null.uploaded == 256 * len(digits) and null.largest <= 33 << 20
    assert {name for name, *_ in null.launches} == {"find_takers", "select_wide"}
    messages_read = 0
    for name, grid, block, given in null.launches:
        if name == "select_wide":
            rows, queries, message_count = given[4], given[8], given[11]
            assert block == (32, 1, 8) and queries == 128 * grid[2]
            messages_read += grid[2] * message_count * rows / fold
    assert messages_read == 2 * messages


def test_lengths_with_a_small_common_multiple_share_the_wide_kernel(null):
    backend, messages = null.open(16384)
    digits = np.zeros(messages // 8, np.uint8)
    backend.answer([SelectionQuery(1, fold, 0, fold, digits) for fold in (1, 2, 3, 6)] * 16)
    passes = [given for name, _, _, given in null.launches if name != "find_takers"]
    assert {(given[5], given[8]) for given in passes} == {(6, 64)}  # block length, queries
    assert sum(given[4] * given[11] for given in passes) == 6 * messages  # rows, messages


def select(null, count, message_bytes, data_bytes, fold=1):
    """Return the name, grid and block of the one kernel that answers `count` selections."""
    backend, messages = null.open(message_bytes, data_bytes)
    digits = np.zeros(messages // 8, np.uint8)
    backend.answer([SelectionQuery(1, fold, 0, fold, digits)] * count)
    (launch,) = (launch for launch in null.launches if launch[0] != "find_takers")
    return launch[:3]


@pytest.mark.parametrize(
    ("count", "layers", "tiles"), [(33, 1, 4), (70, 1, 5), (100, 1, 7), (130, 2, 5), (256, 2, 8)]
)
def test_a_remainder_takes_a_warp_and_no_pass_of_its_own(null, count, layers, tiles):
    name, grid, block = select(null, count, 16384, GIB)
    assert (name, grid[2], block[2]) == ("select_wide", layers, tiles)


@pytest.mark.parametrize(
    ("count", "message_bytes", "fold"),
    [(32, 16384, 1), (64, 256, 1), (64, 16384, 8)],
    ids=["few queries", "few lanes", "short columns"],
)
def test_tables_are_not_built_where_they_would_not_pay(null, count, message_bytes, fold):
    assert select(null, count, message_bytes, 1 << 20, fold)[0] == "select_tile"


@pytest.mark.parametrize("count", [1, 16, 64])
@pytest.mark.parametrize("message_bytes", [64, 1024, 16384])
def test_a_small_extent_has_a_block_for_every_multiprocessor(null, count, message_bytes):
    _, grid, _ = select(null, count, message_bytes, 16 << 20)
    assert math.prod(grid) >= PROCESSORS


@pytest.mark.parametrize("count", [1, 16])
@pytest.mark.parametrize("message_bytes", [64, 80, 4112])
def test_only_working_threads_count_towards_a_full_card(null, count, message_bytes):
    _, grid, block = select(null, count, message_bytes, message_bytes << 23)
    lanes = message_bytes // 16
    working = lanes * grid[1] * block[1]
    assert working >= PROCESSORS * 2048
    assert working > math.prod(grid) * 256 / 2  # so blocks are mostly at work


def test_one_block_sums_the_counts_of_any_number_of_buckets(null):
    backend, messages = null.open(64, 1 << 20)
    backend.answer([BucketQuery(1, 0, 32768, 0, 32768, np.zeros(messages // 8, np.uint8))])
    assert [grid for name, grid, *_ in null.launches if name == "running_sums"] == [(1, 1, 1)]


def test_buckets_are_expanded_on_the_card(null):
    backend, messages = null.open(4096)
    backend.answer([BucketQuery(1, 2**64 - 1, 1174, 0, 1174, np.zeros(messages // 8, np.uint8))])
    assert null.uploaded == messages // 8 and null.largest <= 32 << 20
    assert Counter(name for name, *_ in null.launches) == {
        "deal": 8,
        "running_sums": 4,
        "sparse": 4,
    }
