"""The back end for one GPU.

The work is divided into launches of bounded memory. Two streams take turns, so that one launch
is copied back to the host while the next is computed.

A CUDA error other than running out of memory can leave the device computing garbage until the
process ends, so after one this back end never answers again.
"""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle
from time import monotonic
from typing import Any, NamedTuple

import cupy
import cupyx
import numpy as np

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import Query, row_bytes
from pcbr.core.text import format_size
from pcbr.gpu_kernels.costs import Costs
from pcbr.gpu_kernels.cuda.device import DeviceMessages
from pcbr.gpu_kernels.cuda.launches import Launch, LaunchPlanner
from pcbr.gpu_kernels.cuda.source import WIDE_QUERIES
from pcbr.gpu_kernels.extents import ExtentBackend
from pcbr.gpu_kernels.folding import answer_with_folding

LAUNCH_BYTES = 64 << 20  # of device memory; two launches exist at a time
HUNG_SECONDS = 60  # a launch is at most 1,024 queries over a card's memory, or a few seconds

_OUT_OF_MEMORY = 2  # CUDA's status code, in both the runtime and the driver
_DRIVER_TOO_OLD = 35  # the status code also when there is no driver at all
_CUDA_ERRORS = cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError

# A lock for each GPU. All versions of a dataset take turns, which bounds the launches' memory.
_device_locks: dict[int, threading.Lock] = {}

log = logging.getLogger("pcbr.server")


def device_count() -> int:
    """Count the GPUs, or raise a BackendError that says what is wrong with the driver."""
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except (RuntimeError, OSError, ImportError) as error:
        too_old = getattr(error, "status", None) == _DRIVER_TOO_OLD
        version = cupy.cuda.runtime.driverGetVersion() if too_old else 0  # 0 if there is none
        if version:
            raise BackendError(
                f"the NVIDIA driver is for CUDA {version // 1000}.{version % 1000 // 10}, which is "
                "too old for this CuPy; CUDA 13 needs driver 580 or later, so upgrade the driver, "
                "or install pcbr's cuda12 extra in place of cuda13"
            ) from None
        raise BackendError(
            f"no usable NVIDIA driver or GPU ({error}); check nvidia-smi, and that libcuda.so.1 is "
            "on the library path"
        ) from None


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or getattr(error, "status", None) == _OUT_OF_MEMORY


class _PendingCopy(NamedTuple):
    """A launch whose result is on its way to the host."""

    stream: Any
    host_buffer: Bytes
    launch: Launch


class CudaBackend(ExtentBackend):
    """Keeps a copy of the messages on one GPU, and answers there."""

    on_gpu = True
    # Not measured. The first two fit the estimate for an A100 in docs/gpu.md. The others are work
    # of the host and of PCIe, which move bytes about a hundred times as slowly as that card does.
    costs = Costs(shared_read=0.55, shared_query=0.023, answer=300, digit=30, python=120)

    def __init__(
        self,
        data: Bytes,
        device: int,
        launch_bytes: int = LAUNCH_BYTES,
        check_wanted: Callable[[], None] = lambda: None,
    ) -> None:
        """Copy the messages to the GPU. `check_wanted` may raise a BackendError to stop that."""
        self.name = f"cuda (GPU {device})"
        self.all_messages = range(len(data))
        self._device = device
        self._device_lock = _device_locks.setdefault(device, threading.Lock())
        self._launch_bytes = launch_bytes
        self._fatal_error: str | None = None
        self._last_progress: float | None = None  # None while there is no work
        self._was_hung = False
        try:
            processors = self._use_device().attributes["MultiProcessorCount"]
            self._messages = DeviceMessages(data, processors, check_wanted)
            self._streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]
        except BackendError:
            raise
        except Exception as error:  # CuPy reports a missing library or header in many ways
            if _is_out_of_memory(error):
                raise BackendError(
                    f"{format_size(data.size)} of messages do not fit the free memory of GPU "
                    f"{device}; split them over more GPUs with --device"
                ) from None
            cause = " ".join(str(error).split())[:300]
            raise BackendError(
                f"cannot set up the kernels on GPU {device} ({cause}); if CUDA's headers or "
                "libraries are missing, install pcbr's cuda12 or cuda13 extra"
            ) from None

    def _use_device(self) -> Any:
        """Make this GPU the calling thread's current device, and return it.

        `with Device(...)` would switch back to GPU 0 on leaving, and so take memory there.
        """
        gpu = cupy.cuda.Device(self._device)
        gpu.use()
        return gpu

    @property
    def healthy(self) -> bool:
        """Whether the GPU has neither failed nor hung. Any thread may ask.

        A hung card raises nothing. It only never lets a wait end, so the clock has to tell.
        """
        last_progress = self._last_progress  # read once, since another thread changes it
        hung = last_progress is not None and monotonic() > last_progress + HUNG_SECONDS
        if hung and not self._was_hung:
            log.error("GPU %d has not finished any work for %d s", self._device, HUNG_SECONDS)
        self._was_hung = hung
        return self._fatal_error is None and not hung

    def close(self) -> None:
        del self._messages
        if self.healthy:
            self._use_device()
            cupy.get_default_memory_pool().free_all_blocks()

    def answer_over(self, messages: range, queries: Sequence[Query]) -> list[Bytes]:
        message_bytes = self._messages.message_bytes
        geometry = Geometry(len(messages) * message_bytes, message_bytes)
        multiply = partial(self._multiply, self._messages.over(messages))
        with self._device_lock:
            return answer_with_folding(queries, multiply, geometry, self.costs)

    def _multiply(self, messages: DeviceMessages, queries: Sequence[Query]) -> list[Bytes]:
        """Answer the queries. If device memory runs out, start again with smaller launches."""
        message_bytes = messages.message_bytes
        answers = [
            np.empty((query.rows, row_bytes(query, message_bytes)), np.uint8) for query in queries
        ]
        planner = LaunchPlanner(messages, self._launch_bytes, min_queries=WIDE_QUERIES)
        while self._fatal_error is None:
            try:
                self._last_progress = monotonic()
                self._use_device()
                self._run(planner.launches(queries, answers))
                return answers
            except (MemoryError, *_CUDA_ERRORS) as error:
                if _is_out_of_memory(error):
                    smaller_budget = planner.budget_bytes // 4
                    if smaller_budget == 0:
                        raise BackendError(f"GPU {self._device} is out of memory") from None
                    planner = LaunchPlanner(messages, smaller_budget, min_queries=1)
                else:
                    self._fatal_error = f"GPU {self._device} failed ({error}); restart the server"
            finally:
                self._last_progress = None
        raise BackendError(self._fatal_error)

    def _run(self, launches: Iterator[Launch]) -> None:
        """Run the launches on alternate streams, and store their results."""
        pending: deque[_PendingCopy] = deque()
        try:
            for stream, launch in zip(cycle(self._streams), launches):
                with stream:
                    result = launch.start()
                    host_buffer = cupyx.empty_pinned(result.shape, dtype=np.uint8)
                    result.get(stream=stream, out=host_buffer, blocking=False)
                    # This is safe: CuPy reuses the memory only after this stream's queued work.
                    del result
                pending.append(_PendingCopy(stream, host_buffer, launch))
                if len(pending) == len(self._streams):
                    self._finish_oldest(pending)
        finally:
            # Wait even after an error: no buffer may be freed while a copy into it is under way.
            while pending:
                self._finish_oldest(pending)

    def _finish_oldest(self, pending: deque[_PendingCopy]) -> None:
        oldest = pending[0]
        oldest.stream.synchronize()
        self._last_progress = monotonic()
        oldest.launch.store(oldest.host_buffer)
        pending.popleft()
