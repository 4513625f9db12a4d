"""One GPU as a back end: a batch is cut into pieces of bounded memory, which two streams overlap.

A CUDA error other than running out of memory can leave the device computing garbage until the
process ends, so after one this back end never answers again.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle
from typing import Any

import cupy
import cupyx
import numpy as np

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import BucketQuery, Query, SelectionQuery, SparseQuery, row_bytes
from pcbr.core.text import format_size
from pcbr.gpu_kernels.backend import Backend, by_shape
from pcbr.gpu_kernels.cuda.device import DeviceArray, DeviceMessages, padded
from pcbr.gpu_kernels.cuda.source import TILE
from pcbr.gpu_kernels.expansion import answer_buckets

PIECE_BYTES = 64 << 20  # of device memory; two pieces exist at a time
_MAX_PIECE_QUERIES = 1024
_OUT_OF_MEMORY = 2  # the status, in both the runtime and the driver
_CUDA_ERRORS = cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError

Piece = tuple[Callable[[], DeviceArray], list[Bytes]]  # the launch, and where its rows belong


def device_count() -> int:
    try:
        return int(cupy.cuda.runtime.getDeviceCount())
    except (RuntimeError, OSError, ImportError) as error:
        raise BackendError(f"no usable NVIDIA driver or GPU ({error}); check nvidia-smi") from None


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or getattr(error, "status", None) == _OUT_OF_MEMORY


class CudaBackend(Backend):
    def __init__(self, data: Bytes, device: int, piece_bytes: int = PIECE_BYTES) -> None:
        self.name = f"cuda (GPU {device})"
        self._device, self._piece_bytes, self._failure = device, piece_bytes, ""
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
        return not self._failure

    def close(self) -> None:
        del self._messages
        if self.healthy:
            self._use()
            cupy.get_default_memory_pool().free_all_blocks()

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        plain = iter(self._multiply([q for q in queries if not isinstance(q, BucketQuery)]))
        return [
            answer_buckets(query, self._messages.count, lambda each: self._multiply([each])[0])
            if isinstance(query, BucketQuery)
            else next(plain)
            for query in queries
        ]

    def _multiply(self, queries: Sequence[Query]) -> list[Bytes]:
        size, budget = self._messages.message_bytes, self._piece_bytes
        answers = [np.empty((query.rows, row_bytes(query, size)), np.uint8) for query in queries]
        while self.healthy:
            try:
                self._use()
                self._run(self._pieces(queries, answers, budget))
                return answers
            except (MemoryError, *_CUDA_ERRORS) as error:
                if not _is_out_of_memory(error):
                    self._failure = f"GPU {self._device} failed ({error}); restart the server"
                elif not (budget := budget // 4):
                    raise BackendError(f"GPU {self._device} is out of memory") from None
        raise BackendError(self._failure)

    def _run(self, pieces: Iterator[Piece]) -> None:
        pending: deque[tuple[Any, Bytes, list[Bytes]]] = deque()

        def collect() -> None:
            stream, pinned, targets = pending[0]
            stream.synchronize()
            for target, rows in zip(targets, pinned, strict=True):
                target[:] = rows[:, : target.shape[1]]
            pending.popleft()

        try:
            for stream, (launch, targets) in zip(cycle(self._streams), pieces):
                with stream:
                    out = launch()
                    pinned = cupyx.empty_pinned(out.shape, dtype=np.uint8)
                    out.get(stream=stream, out=pinned, blocking=False)
                    del out  # the pool gives it out again only behind this stream's work
                pending.append((stream, pinned, targets))
                if len(pending) == len(self._streams):
                    collect()
        finally:  # no buffer may be let go while a copy into it is under way
            while pending:
                collect()

    def _pieces(
        self, queries: Sequence[Query], answers: list[Bytes], budget: int
    ) -> Iterator[Piece]:
        for query, answer in zip(queries, answers, strict=True):
            if isinstance(query, SparseQuery):
                yield from self._sparse_pieces(query, answer, budget)
        for group in by_shape(queries):
            targets = [answers[number] for number in group]
            yield from self._selection_pieces(list(group.values()), targets, budget)

    def _sparse_pieces(self, query: SparseQuery, answer: Bytes, budget: int) -> Iterator[Piece]:
        memory = 8 * query.bounds + (8 + padded(answer.shape[1])) * np.arange(query.rows + 1)
        row = 0
        while row < query.rows:
            end = max(row + 1, int(np.searchsorted(memory, memory[row] + budget, "right")) - 1)
            part = query.part(row, end - row)
            yield partial(self._messages.multiply_sparse, part), [answer[row:end]]
            row = end

    def _selection_pieces(
        self, queries: list[SelectionQuery], answers: list[Bytes], budget: int
    ) -> Iterator[Piece]:
        """Queries come before rows, since they are what shares a read."""
        first = queries[0]
        takers = 2 * first.subpackets * ceil_div(self._messages.count, first.block_length)
        row_memory, digits = padded(answers[0].shape[1]), len(first.digits)
        fitting = (budget - takers) // (digits + row_memory + ceil_div(takers, TILE))
        count = max(1, min(fitting - fitting % TILE or fitting, len(queries), _MAX_PIECE_QUERIES))
        per_row = count * row_memory + ceil_div(count, TILE) * takers
        rows = max(1, (budget - count * digits) // per_row)
        for number in range(0, len(queries), count):
            for row in range(0, first.rows, rows):
                targets = [answer[row : row + rows] for answer in answers[number : number + count]]
                parts = [
                    each.part(row, len(targets[0])) for each in queries[number : number + count]
                ]
                yield partial(self._messages.multiply_selections, parts), targets
