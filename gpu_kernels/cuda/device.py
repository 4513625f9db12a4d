"""The messages in one GPU's memory, and the launches of the kernels in product.cu."""

from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import Query, SelectionQuery, SparseQuery, row_bytes
from pcbr.gpu_kernels.cuda.source import KERNELS, LANE_BYTES, OPTIONS, SOURCE, THREADS, TILE

DeviceArray = Any  # CuPy has no type stubs

_UPLOAD_BYTES = 64 << 20
_THREADS_PER_SM = 2048  # as many as any SM holds
_SPLIT_TERMS = 32  # fewer would not repay the atomics that join the splits
_MAX_SPLITS = 65535


def padded(size: int) -> int:
    return ceil_div(size, LANE_BYTES) * LANE_BYTES


class DeviceMessages:
    """Everything here runs on the caller's current device and stream."""

    def __init__(self, data: Bytes, processors: int) -> None:
        self.count, self.message_bytes = data.shape
        self._threads_wanted = processors * _THREADS_PER_SM
        self._kernels = {name: cupy.RawKernel(SOURCE, name, options=OPTIONS) for name in KERNELS}
        for kernel in self._kernels.values():
            kernel.compile()
        pitch = padded(self.message_bytes)
        self._data = cupy.empty((self.count, pitch), dtype=np.uint8)
        step = max(1, _UPLOAD_BYTES // pitch)
        for first in range(0, self.count, step):
            piece = data[first : first + step]
            if pitch > self.message_bytes:
                piece = np.pad(piece, ((0, 0), (0, pitch - self.message_bytes)))
            self._data[first : first + step].set(piece)
            cupy.cuda.get_current_stream().synchronize()

    def multiply_sparse(self, query: SparseQuery) -> DeviceArray:
        # One spare number, so that the array is never empty.
        arrays = [cupy.asarray(each) for each in (query.bounds, np.append(query.numbers, 0))]
        longest = int(np.diff(query.bounds).max())
        return self._multiply("sparse", query, 1, 1, longest, query.subpackets, *arrays)

    def multiply_selections(self, queries: Sequence[SelectionQuery]) -> DeviceArray:
        first, count = queries[0], len(queries)
        height = ceil_div(self.count, first.block_length)
        columns = self.count, first.block_length, first.first_column
        digits = cupy.asarray(np.concatenate([query.digits for query in queries])), first.width
        if count <= first.subpackets + 1:  # together they read no more than one pass would
            return self._multiply("select_each", first, count, count, height, *columns, *digits)
        tiles, terms = ceil_div(count, TILE), first.rows * first.subpackets * height
        takers = cupy.empty((tiles, terms), dtype=np.uint16)
        sizes = count, first.subpackets
        grid = ceil_div(terms, THREADS), 1, tiles
        self._launch("find_takers", grid, takers, *sizes, first.rows, *columns, *digits)
        return self._multiply(
            "select_tile", first, count, tiles, height // 4, *columns, takers, *sizes
        )

    def _multiply(
        self, kernel: str, query: Query, answers: int, layers: int, terms: int, *arguments: object
    ) -> DeviceArray:
        """The answers, shaped (answers, rows, padded subpacket bytes)."""
        width = row_bytes(query, self.message_bytes)
        blocks = ceil_div(query.rows * padded(width) // LANE_BYTES, THREADS)
        wanted = ceil_div(self._threads_wanted, blocks * THREADS * layers)
        splits = max(1, min(wanted, terms // _SPLIT_TERMS, _MAX_SPLITS))
        allocate = cupy.zeros if splits > 1 else cupy.empty
        out = allocate((answers, query.rows, padded(width)), dtype=np.uint8)
        source = self._data, padded(self.message_bytes) // LANE_BYTES, width, query.rows
        self._launch(kernel, (blocks, splits, layers), out, *source, *arguments)
        return out

    def _launch(self, kernel: str, grid: tuple[int, int, int], *arguments: object) -> None:
        """CuPy passes a Python int as the `long long` that every scalar parameter is."""
        self._kernels[kernel](grid, (THREADS,), arguments)
