"""Opens the chosen GPUs, and tests them against the CPU before they serve."""

import importlib.util
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Bytes
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.cuda.check import check_against_cpu
from pcbr.gpu_kernels.split import SplitBackend, shard_ranges


def open_cuda(
    data: Bytes, devices: Sequence[int] | None, cpu: Backend, check_wanted: Callable[[], None]
) -> Backend:
    """Share the messages out to `devices`, or to all GPUs if that is None.

    `cpu` is a back end on the same messages, whose answers the GPUs must match. `check_wanted` is
    called often, and may raise to give up.
    """
    _prepare_kernel_cache()
    try:
        from pcbr.gpu_kernels.cuda.backend import CudaBackend, device_count
    except ImportError as error:
        cause = "is not installed" if error.name == "cupy" else f"does not load ({error})"
        raise BackendError(f"CuPy {cause}; install pcbr's cuda12 or cuda13 extra") from None
    except Exception as error:  # importing CuPy runs much, and touches the disk
        raise BackendError(f"CuPy does not load ({error}); check its installation") from None

    count = device_count()
    if devices is None:
        devices = range(count)
    if max(devices, default=0) >= count:
        raise BackendError(f"CUDA sees {count} GPUs, numbered from 0; change --device")

    with ExitStack() as close_on_failure:
        shards: dict[range, Backend] = {}
        for shard, device in zip(shard_ranges(len(data), len(devices)), devices, strict=False):
            messages = data[shard.start : shard.stop]
            shards[shard] = CudaBackend(messages, device, check_wanted=check_wanted)
            close_on_failure.callback(shards[shard].close)
        backend = SplitBackend(shards) if len(shards) > 1 else shards[range(len(data))]
        check_against_cpu(backend, cpu, data.shape, check_wanted)
        close_on_failure.pop_all()
    return backend


def _prepare_kernel_cache() -> None:
    """Make sure that CuPy has somewhere to keep compiled kernels.

    Importing CuPy creates a folder in the home, and fails where it cannot. Compiling takes only a
    second or two, so in that case the cache is kept in memory, and CuPy is given a folder that
    exists.
    """
    if not importlib.util.find_spec("cupy"):
        return
    folder = os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache")
    with suppress(OSError):
        os.makedirs(folder, exist_ok=True)
    if not os.access(folder, os.W_OK):
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.sep)
