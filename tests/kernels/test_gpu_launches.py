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
    cupy.cuda.Device().attributes = {"MultiProcessorCount": 108}
    pinned = SimpleNamespace(empty_pinned=lambda shape, dtype: np.broadcast_to(np.uint8(0), shape))
    before = set(sys.modules)
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setitem(sys.modules, "cupyx", pinned)
    monkeypatch.setattr("pcbr.gpu_kernels.cuda.device.DeviceMessages._upload", lambda *_: None)
    from pcbr.gpu_kernels.cuda.backend import CudaBackend

    def open_backend(message_bytes):
        data = np.broadcast_to(np.uint8(0), (64 * GIB // message_bytes, message_bytes))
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
def test_digits_go_up_once_and_tiles_are_full(null, message_bytes, fold, servers):
    backend, messages = null.open(message_bytes)
    digits = np.zeros(messages * (servers - 1).bit_length() // 8, np.uint8)
    backend.answer([SelectionQuery(servers - 1, fold, 0, fold, digits)] * 256)
    assert null.uploaded == 256 * len(digits) and null.largest <= 192 << 20
    assert {name for name, *_ in null.launches} == {"find_takers", "select_tile"}
    tiles = [
        (grid[2], given[4], given[8]) for name, grid, _, given in null.launches if "tile" in name
    ]
    assert all(queries == 16 * count for count, _, queries in tiles)
    assert sum(count * rows for count, rows, _ in tiles) == 16 * fold  # so 16 passes


def test_buckets_are_expanded_on_the_card(null):
    backend, messages = null.open(4096)
    backend.answer([BucketQuery(1, 2**64 - 1, 1174, 0, 1174, np.zeros(messages // 8, np.uint8))])
    assert null.uploaded == messages // 8 and null.largest <= 32 << 20
    assert Counter(name for name, *_ in null.launches) == {
        "deal": 8,
        "running_sums": 4,
        "sparse": 4,
    }
