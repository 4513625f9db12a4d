"""The messages in one GPU's memory, and the launches of the kernels in product.cu."""

from copy import copy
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

_UPLOAD_BYTES = 64 << 20  # of messages, copied to the GPU at a time
_THREADS_PER_SM = 2048  # the most that a streaming multiprocessor of any card holds
_MIN_SPLIT_TERMS = 32  # fewer would not repay the atomics that join the splits of a row
_MAX_SPLITS = 65535  # CUDA's limit on the second dimension of a grid


def padded(size: int) -> int:
    """Round a size in bytes up to whole lanes."""
    return ceil_div(size, LANE_BYTES) * LANE_BYTES


def upload(host: Bytes) -> DeviceArray:
    """Copy an array to the GPU, and wait for the copy, so that any stream may read it."""
    array = cupy.asarray(host)
    cupy.cuda.get_current_stream().synchronize()
    return array


def _as_signed(value: int) -> int:
    """Return the signed 64-bit integer that has the same low 64 bits."""
    return (value + (1 << 63)) % (1 << 64) - (1 << 63)


class DeviceMessages:
    """The messages on one GPU, and the kernels that multiply by them.

    Everything runs on the caller's current device and stream. Each `multiply` method queues its
    kernels, and returns a device array shaped (answers, rows, padded subpacket bytes).
    """

    def __init__(self, data: Bytes, processors: int) -> None:
        self.count, self.message_bytes = data.shape
        self._threads_to_fill_gpu = processors * _THREADS_PER_SM
        self._kernels = {name: cupy.RawKernel(SOURCE, name, options=OPTIONS) for name in KERNELS}
        for kernel in self._kernels.values():
            kernel.compile()
        self._padded_bytes = padded(self.message_bytes)
        self._data = cupy.empty((self.count, self._padded_bytes), dtype=np.uint8)
        self._upload(data)

    def _upload(self, data: Bytes) -> None:
        messages_at_once = max(1, _UPLOAD_BYTES // self._padded_bytes)
        padding = self._padded_bytes - self.message_bytes
        for first in range(0, self.count, messages_at_once):
            messages = data[first : first + messages_at_once]
            if padding:
                messages = np.pad(messages, ((0, 0), (0, padding)))
            self._data[first : first + messages_at_once].set(messages)
            cupy.cuda.get_current_stream().synchronize()

    def over(self, messages: range) -> "DeviceMessages":
        """Return a view of only those messages, which copies none of them.

        Every message is padded to whole lanes, so the view is aligned wherever it begins.
        """
        view = copy(self)
        view.count = len(messages)
        view._data = self._data[messages.start : messages.stop]
        return view

    def column_height(self, query: SelectionQuery) -> int:
        """Count the messages in the query's tallest column, rounded up to a multiple of LEVELS."""
        return ceil_div(self.count, query.block_length * LEVELS) * LEVELS

    def multiply_sparse(self, query: SparseQuery) -> DeviceArray:
        # The host divides, since that is slow on the card. One spare term is added, so that the
        # array is never empty.
        messages, subpackets = np.divmod(np.append(query.numbers, 0), query.subpackets)
        bounds = cupy.asarray(query.bounds)
        terms = cupy.asarray(messages << TERM_BITS | subpackets)
        longest_row = int(np.diff(query.bounds).max())
        arguments = (query.subpackets, bounds, terms)
        return self._multiply("sparse", query, arguments, row_terms=longest_row)

    def multiply_buckets(
        self, query: BucketQuery, digits: DeviceArray, among: range
    ) -> DeviceArray:
        """Answer a bucket query over the messages in `among`, by turning it into sparse rows.

        One launch counts each row's terms, a second sums the counts into row bounds, and a third
        writes the terms. On the host this would take many times as long as the product does.
        """
        counts = cupy.zeros((query.rows + 1,), dtype=np.int64)
        bounds = cupy.empty((query.rows + 1,), dtype=np.int64)
        terms = cupy.empty((len(among),), dtype=np.int64)
        seed = _as_signed(seed_after(query.seed, query.first_message))

        def deal(counters: DeviceArray, *, filling: bool) -> None:
            grid = (ceil_div(len(among), THREADS), 1, 1)
            messages = (among.start, len(among), digits, query.width)
            table = (seed, query.buckets, query.first_bucket, query.rows)
            self._launch("deal", grid, counters, terms, int(filling), *messages, *table)

        deal(counts, filling=False)
        bounds_grid = (ceil_div(query.rows + 1, THREADS), 1, 1)
        self._launch("running_sums", bounds_grid, bounds, counts, query.rows)
        deal(bounds, filling=True)

        # This estimate only decides between how many GPU blocks a row is split.
        estimated_row_terms = len(among) // query.buckets // 2
        arguments = (query.subpackets, bounds, terms)
        return self._multiply("sparse", query, arguments, row_terms=estimated_row_terms)

    def multiply_selections(
        self, shape: SelectionQuery, count: int, digits: DeviceArray
    ) -> DeviceArray:
        """Answer `count` queries that differ from `shape` only in their digits.

        `digits` holds the digits of each query, one query after another.
        """
        height = self.column_height(shape)
        columns = (shape.block_length, shape.first_column)
        selection = (self.count, *columns, digits, shape.width)
        # Answering this few queries one by one reads no more memory than one shared pass does.
        if count <= shape.subpackets + 1:
            return self._multiply(
                "select_each", shape, selection, row_terms=height, answers=count, layers=count
            )

        tiles = ceil_div(count, TILE)
        terms = shape.rows * shape.subpackets * height
        takers = cupy.empty((tiles, terms), dtype=np.uint16)
        sizes = (count, shape.subpackets, height)
        grid = (ceil_div(terms, THREADS), 1, tiles)
        self._launch("find_takers", grid, takers, *sizes, shape.rows, *selection)
        arguments = (*columns, takers, *sizes)
        return self._multiply(
            "select_tile", shape, arguments, row_terms=height // LEVELS, answers=count, layers=tiles
        )

    def _multiply(
        self,
        kernel: str,
        query: Query,
        arguments: tuple[object, ...],
        *,
        row_terms: int,
        answers: int = 1,
        layers: int = 1,
    ) -> DeviceArray:
        """Launch a kernel that writes answers. `arguments` follow the five that all such take.

        The grid has one layer for each query or tile of queries. If its threads are too few to
        fill the GPU, the `row_terms` terms of each row are split between several blocks.
        """
        subpacket_bytes = row_bytes(query, self.message_bytes)
        answer_lanes = query.rows * padded(subpacket_bytes) // LANE_BYTES
        blocks = ceil_div(answer_lanes, THREADS)
        splits_to_fill_gpu = ceil_div(self._threads_to_fill_gpu, blocks * THREADS * layers)
        splits = max(1, min(splits_to_fill_gpu, row_terms // _MIN_SPLIT_TERMS, _MAX_SPLITS))

        out_shape = (answers, query.rows, padded(subpacket_bytes))
        if splits > 1:
            out = cupy.zeros(out_shape, dtype=np.uint8)  # the splits XOR their sums into it
        else:
            out = cupy.empty(out_shape, dtype=np.uint8)
        message_lanes = self._padded_bytes // LANE_BYTES
        common = (out, self._data, message_lanes, subpacket_bytes, query.rows)
        self._launch(kernel, (blocks, splits, layers), *common, *arguments)
        return out

    def _launch(self, kernel: str, grid: tuple[int, int, int], *arguments: object) -> None:
        """Queue a kernel. CuPy passes an int as `long long`, the type of every scalar there."""
        self._kernels[kernel](grid, (THREADS,), arguments)
