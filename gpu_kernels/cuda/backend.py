"""One GPU as a back end: a batch is cut into pieces of bounded memory, which two streams overlap.

A CUDA error other than running out of memory can leave the device computing garbage until the
process ends, so after one this back end never answers again.
"""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import cycle
from math import inf
from time import monotonic
from typing import Any

import cupy
import cupyx
import numpy as np

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Bytes
from pcbr.core.query import Query, row_bytes
from pcbr.core.text import format_size
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.cuda.device import DeviceMessages
from pcbr.gpu_kernels.cuda.pieces import Cutter, Piece
from pcbr.gpu_kernels.cuda.source import TILE

PIECE_BYTES = 64 << 20  # of device memory; two pieces exist at a time
HUNG_SECONDS = 60  # a piece is at most 64 passes over a card's memory, which is a few seconds

_OUT_OF_MEMORY = 2  # the status, in both the runtime and the driver
_DRIVER_TOO_OLD = 35  # which is also what no driver at all gives
_CUDA_ERRORS = cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError

log = logging.getLogger("pcbr.server")


def device_count() -> int:
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except (RuntimeError, OSError, ImportError) as error:
        too_old = getattr(error, "status", None) == _DRIVER_TOO_OLD
        if too_old and (version := cupy.cuda.runtime.driverGetVersion()):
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


class CudaBackend(Backend):
    on_gpu = True

    def __init__(self, data: Bytes, device: int, piece_bytes: int = PIECE_BYTES) -> None:
        self.name = f"cuda (GPU {device})"
        self._device, self._piece_bytes, self._failure = device, piece_bytes, ""
        self._progressed, self._was_hung = inf, False  # inf while it is idle
        try:
            self._messages = DeviceMessages(data, self._use().attributes["MultiProcessorCount"])
            self._streams = [cupy.cuda.Stream(non_blocking=True) for _ in range(2)]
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

    def _use(self) -> Any:
        """Leaving `with Device(...)` would switch back to GPU 0, and so take memory there."""
        (gpu := cupy.cuda.Device(self._device)).use()
        return gpu

    @property
    def healthy(self) -> bool:
        """Any thread may ask. A hung card raises nothing: it just never lets a wait end."""
        hung = monotonic() > self._progressed + HUNG_SECONDS
        if hung and not self._was_hung:
            log.error("GPU %d has not finished any work for %d s", self._device, HUNG_SECONDS)
        self._was_hung = hung
        return not (self._failure or hung)

    def close(self) -> None:
        del self._messages
        if self.healthy:
            self._use()
            cupy.get_default_memory_pool().free_all_blocks()

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        size, cutter = self._messages.message_bytes, Cutter(self._messages, self._piece_bytes, TILE)
        answers = [np.empty((query.rows, row_bytes(query, size)), np.uint8) for query in queries]
        while not self._failure:
            try:
                self._progressed = monotonic()
                self._use()
                self._run(cutter.pieces(queries, answers))
                return answers
            except (MemoryError, *_CUDA_ERRORS) as error:
                cutter = Cutter(self._messages, cutter.budget // 4, 1)
                if not _is_out_of_memory(error):
                    self._failure = f"GPU {self._device} failed ({error}); restart the server"
                elif not cutter.budget:
                    raise BackendError(f"GPU {self._device} is out of memory") from None
            finally:
                self._progressed = inf
        raise BackendError(self._failure)

    def _run(self, pieces: Iterator[Piece]) -> None:
        pending: deque[tuple[Any, Bytes, Piece]] = deque()

        def collect() -> None:
            stream, pinned, piece = pending[0]
            stream.synchronize()
            self._progressed = monotonic()
            for target, rows in zip(piece.targets, pinned, strict=True):
                own = rows[:, : target.shape[1]]
                target[:] = target ^ own if piece.adds else own
            pending.popleft()

        try:
            for stream, piece in zip(cycle(self._streams), pieces):
                with stream:
                    out = piece.launch()
                    pinned = cupyx.empty_pinned(out.shape, dtype=np.uint8)
                    out.get(stream=stream, out=pinned, blocking=False)
                    del out  # the pool gives it out again only behind this stream's work
                pending.append((stream, pinned, piece))
                if len(pending) == len(self._streams):
                    collect()
        finally:  # no buffer may be let go while a copy into it is under way
            while pending:
                collect()
