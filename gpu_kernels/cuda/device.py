"""The messages in one GPU's memory, and the launches of the kernels in product.cu."""

from typing import Any

import cupy
import numpy as np

from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import BucketQuery, Query, SelectionQuery, SparseQuery, row_bytes, seed_after
from pcbr.gpu_kernels.cuda.source import (
    KERNELS,
    LANE_BYTES,
    LEVELS,
    OPTIONS,
    SOURCE,
    TERM_BITS,
    THREADS,
    TILE,
)

DeviceArray = Any  # CuPy has no type stubs

_UPLOAD_BYTES = 64 << 20
_THREADS_PER_SM = 2048  # as many as any SM holds
_SPLIT_TERMS = 32  # fewer would not repay the atomics that join the splits
_MAX_SPLITS = 65535


def padded(size: int) -> int:
    return ceil_div(size, LANE_BYTES) * LANE_BYTES


def upload(host: Bytes) -> DeviceArray:
    """It waits for the copy, so that any stream may read the result."""
    array = cupy.asarray(host)
    cupy.cuda.get_current_stream().synchronize()
    return array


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
        self._upload(data, pitch)

    def _upload(self, data: Bytes, pitch: int) -> None:
        step = max(1, _UPLOAD_BYTES // pitch)
        for first in range(0, self.count, step):
            piece = data[first : first + step]
            if pitch > self.message_bytes:
                piece = np.pad(piece, ((0, 0), (0, pitch - self.message_bytes)))
            self._data[first : first + step].set(piece)
            cupy.cuda.get_current_stream().synchronize()

    def height(self, query: SelectionQuery) -> int:
        """Of its tallest column, in whole words of takers."""
        return ceil_div(self.count, query.block_length * LEVELS) * LEVELS

    def multiply_sparse(self, query: SparseQuery) -> DeviceArray:
        # One spare term, so that the array is never empty. A division is slow on the card.
        messages, subpackets = np.divmod(np.append(query.numbers, 0), query.subpackets)
        arrays = [cupy.asarray(each) for each in (query.bounds, messages << TERM_BITS | subpackets)]
        longest = int(np.diff(query.bounds).max())
        return self._multiply("sparse", query, 1, 1, longest, query.subpackets, *arrays)

    def multiply_buckets(
        self, query: BucketQuery, digits: DeviceArray, among: range
    ) -> DeviceArray:
        """The host would take many times as long to expand it as the card takes to answer."""
        counts = cupy.zeros((query.rows + 1,), dtype=np.int64)
        bounds = cupy.empty((query.rows + 1,), dtype=np.int64)
        terms, grid = (
            cupy.empty((len(among),), dtype=np.int64),
            (ceil_div(len(among), THREADS), 1, 1),
        )
        seed = (seed_after(query.seed, query.first_message) + (1 << 63)) % (1 << 64) - (1 << 63)
        table = seed, query.buckets, query.first_bucket, query.rows
        given = among.start, len(among), digits, query.width, *table
        self._launch("deal", grid, counts, terms, 0, *given)
        self._launch("running_sums", (query.rows // THREADS + 1, 1, 1), bounds, counts, query.rows)
        self._launch("deal", grid, bounds, terms, 1, *given)
        typical = len(among) // query.buckets // 2
        return self._multiply("sparse", query, 1, 1, typical, query.subpackets, bounds, terms)

    def multiply_selections(
        self, shape: SelectionQuery, count: int, digits: DeviceArray
    ) -> DeviceArray:
        """`count` queries of that shape, whose digits lie back to back."""
        height, columns = self.height(shape), (shape.block_length, shape.first_column)
        chosen = self.count, *columns, digits, shape.width
        if count <= shape.subpackets + 1:  # together they read no more than one pass would
            return self._multiply("select_each", shape, count, count, height, *chosen)
        tiles, terms = ceil_div(count, TILE), shape.rows * shape.subpackets * height
        takers = cupy.empty((tiles, terms), dtype=np.uint16)
        sizes, grid = (count, shape.subpackets, height), (ceil_div(terms, THREADS), 1, tiles)
        self._launch("find_takers", grid, takers, *sizes, shape.rows, *chosen)
        return self._multiply(
            "select_tile", shape, count, tiles, height // LEVELS, *columns, takers, *sizes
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
