"""Opens the chosen GPUs, and proves them against the CPU before they serve."""

import importlib.util
import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import numpy as np

from pcbr.core.errors import BackendError, WrongAnswerError
from pcbr.core.geometry import Bytes
from pcbr.core.query import Query, SparseQuery
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.measure import bucket_queries, random_queries
from pcbr.gpu_kernels.split import SplitBackend, shard_ranges


def open_cuda(data: Bytes, devices: Sequence[int] | None, cpu: Backend) -> Backend:
    """`devices` of None means all of them."""
    _find_a_cache()
    try:
        from pcbr.gpu_kernels.cuda.backend import CudaBackend, device_count
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else f"does not load ({error})"
        raise BackendError(f"CuPy {cause}; install pcbr's cuda12 or cuda13 extra") from None
    except Exception as error:  # importing CuPy runs much, and touches the disk
        raise BackendError(f"CuPy does not load ({error}); check its installation") from None
    count = device_count()
    devices = range(count) if devices is None else devices
    if max(devices, default=0) >= count:
        raise BackendError(f"CUDA sees {count} GPUs, numbered from 0; change --device")
    with ExitStack() as opened:
        shards: dict[range, Backend] = {}
        for shard, device in zip(shard_ranges(len(data), len(devices)), devices, strict=False):
            shards[shard] = CudaBackend(data[shard.start : shard.stop], device)
            opened.callback(shards[shard].close)
        backend = SplitBackend(shards) if len(shards) > 1 else shards[range(len(data))]
        _prove(backend, cpu, len(data))
        opened.pop_all()
    return backend


def _find_a_cache() -> None:
    """Importing CuPy creates a folder in the home, and fails where it cannot.

    Compiling takes a second or two, so without a home it is kept in memory, and CuPy is pointed at
    a folder that exists.
    """
    folder = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
    if importlib.util.find_spec("cupy"):
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
        if not os.access(folder, os.W_OK):
            os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.sep)


def _prove(backend: Backend, cpu: Backend, messages: int) -> None:
    """Every kernel runs, on aligned and unaligned subpackets, and nearly every byte is read."""
    numbers = np.unique(np.random.default_rng().integers(0, 7 * messages, 200))
    queries: list[Query] = [
        *random_queries(16, messages, 2, 1),
        *random_queries(1, messages, 4, min(messages, 3)),
        *random_queries(5, messages, 4, 1),
        bucket_queries(20, messages, 2)[0],
        SparseQuery(7, np.array([0, 1, len(numbers)]), numbers),
    ]
    if not all(map(np.array_equal, backend.answer(queries), cpu.answer(queries))):
        raise WrongAnswerError(
            f"{backend.name} and the CPU disagree on test queries; check the card and its driver, "
            "or serve with --backend native"
        )
