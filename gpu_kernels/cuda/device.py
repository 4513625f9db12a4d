"""The messages in one GPU's memory, and the launches of the kernels that read them."""

from collections.abc import Callable
from copy import copy
from typing import Any

import cupy
import numpy as np

from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import BucketQuery, Query, SelectionQuery, SparseQuery, row_bytes, seed_after
from pcbr.gpu_kernels.cuda.grids import Dimensions, Layout, plain_layout, wide_layout
from pcbr.gpu_kernels.cuda.source import (
    KERNELS,
    LANE_BYTES,
    LEVELS,
    OPTIONS,
    SOURCE,
    TERM_BITS,
    THREADS,
    TILE,
    TURN_LEVELS,
    WARP,
)

DeviceArray = Any  # CuPy has no type stubs

_UPLOAD_BYTES = 64 << 20  # of messages, copied to the GPU at a time
_MIN_WIDE_TILES = 3  # fewer would hardly repay building the tables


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

    def __init__(self, data: Bytes, processors: int, check_wanted: Callable[[], None]) -> None:
        self.count, self.message_bytes = data.shape
        self._processors = processors
        self._kernels = {name: cupy.RawKernel(SOURCE, name, options=OPTIONS) for name in KERNELS}
        for kernel in self._kernels.values():
            kernel.compile()
        self._padded_bytes = padded(self.message_bytes)
        self._data = cupy.empty((self.count, self._padded_bytes), dtype=np.uint8)
        self._upload(data, check_wanted)

    def _upload(self, data: Bytes, check_wanted: Callable[[], None]) -> None:
        messages_at_once = max(1, _UPLOAD_BYTES // self._padded_bytes)
        padding = self._padded_bytes - self.message_bytes
        for first in range(0, self.count, messages_at_once):
            check_wanted()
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

    def column_height(self, query: SelectionQuery, multiple: int = TURN_LEVELS) -> int:
        """Count the messages in the query's tallest column, rounded up to a multiple."""
        return ceil_div(self.count, query.block_length * multiple) * multiple

    def multiply_sparse(self, query: SparseQuery) -> DeviceArray:
        # The host divides, since that is slow on the card. One spare term is added, so that the
        # array is never empty.
        messages, subpackets = np.divmod(np.append(query.numbers, 0), query.subpackets)
        bounds = cupy.asarray(query.bounds)
        terms = cupy.asarray(messages << TERM_BITS | subpackets)
        longest_row = int(np.diff(query.bounds).max())
        layout = plain_layout(self._processors, self._lanes(query), longest_row)
        return self._multiply("sparse", layout, query, (query.subpackets, bounds, terms))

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
            layout = Layout(Dimensions(ceil_div(len(among), THREADS)))
            messages = (among.start, len(among), digits, query.width)
            table = (seed, query.buckets, query.first_bucket, query.rows)
            self._launch("deal", layout, counters, terms, int(filling), *messages, *table)

        deal(counts, filling=False)
        self._launch("running_sums", Layout(Dimensions(1)), bounds, counts, query.rows)
        deal(bounds, filling=True)

        # This estimate only decides between how many threads a row is split.
        estimated_row_terms = len(among) // query.buckets // 2
        layout = plain_layout(self._processors, self._lanes(query), estimated_row_terms)
        return self._multiply("sparse", layout, query, (query.subpackets, bounds, terms))

    def multiply_selections(
        self, shape: SelectionQuery, count: int, digits: DeviceArray
    ) -> DeviceArray:
        """Answer `count` queries that differ from `shape` only in their digits.

        `digits` holds the digits of each query, one query after another.
        """
        # Answering this few queries one by one reads no more memory than one shared pass does.
        if count <= shape.subpackets + 1:
            return self._select_each(shape, count, digits)
        # Tables need enough queries to use them, and enough messages and lanes to fill them.
        fills_a_turn = self.count >= TURN_LEVELS * shape.block_length
        if ceil_div(count, TILE) >= _MIN_WIDE_TILES and fills_a_turn and self._lanes(shape) >= WARP:
            return self._select_wide(shape, count, digits)
        return self._select_tile(shape, count, digits)

    def _select_each(self, shape: SelectionQuery, count: int, digits: DeviceArray) -> DeviceArray:
        height = self.column_height(shape, 1)
        layout = plain_layout(self._processors, self._lanes(shape), height, layers=count)
        arguments = (self.count, shape.block_length, shape.first_column, digits, shape.width)
        return self._multiply("select_each", layout, shape, arguments, count)

    def _select_tile(self, shape: SelectionQuery, count: int, digits: DeviceArray) -> DeviceArray:
        height = self.column_height(shape, LEVELS)
        tiles = ceil_div(count, TILE)
        layout = plain_layout(self._processors, self._lanes(shape), height // LEVELS, tiles)
        takers = self._find_takers(shape, count, digits, height, by_query=False)
        columns = (shape.block_length, shape.first_column)
        arguments = (*columns, takers, count, shape.subpackets, height)
        return self._multiply("select_tile", layout, shape, arguments, count)

    def _select_wide(self, shape: SelectionQuery, count: int, digits: DeviceArray) -> DeviceArray:
        height = self.column_height(shape, TURN_LEVELS)
        tiles = ceil_div(count, TILE)
        layout = wide_layout(self._processors, self._lanes(shape), height // LEVELS, tiles)
        takers = self._find_takers(shape, count, digits, height, by_query=True)
        columns = (shape.block_length, shape.first_column)
        arguments = (*columns, takers, count, shape.subpackets, height, self.count)
        return self._multiply("select_wide", layout, shape, arguments, count)

    def _find_takers(
        self, shape: SelectionQuery, count: int, digits: DeviceArray, height: int, *, by_query: bool
    ) -> DeviceArray:
        """Note which queries of each tile take each subpacket, as tiles.cu describes."""
        tiles = ceil_div(count, TILE)
        terms = shape.rows * shape.subpackets * height
        takers = cupy.empty((tiles, terms), dtype=np.uint16)
        layout = Layout(Dimensions(ceil_div(terms, THREADS), layers=tiles))
        sizes = (count, shape.subpackets, height, shape.rows)
        selection = (self.count, shape.block_length, shape.first_column, digits, shape.width)
        self._launch("find_takers", layout, takers, int(by_query), *sizes, *selection)
        return takers

    def _lanes(self, query: Query) -> int:
        """Count the lanes of the query's answer."""
        return query.rows * ceil_div(row_bytes(query, self.message_bytes), LANE_BYTES)

    def _multiply(
        self,
        kernel: str,
        layout: Layout,
        query: Query,
        arguments: tuple[object, ...],
        answers: int = 1,
    ) -> DeviceArray:
        """Launch a kernel that writes answers. `arguments` follow the five that all such take."""
        subpacket_bytes = row_bytes(query, self.message_bytes)
        out_shape = (answers, query.rows, padded(subpacket_bytes))
        if layout.splits > 1:
            out = cupy.zeros(out_shape, dtype=np.uint8)  # the splits XOR their sums into it
        else:
            out = cupy.empty(out_shape, dtype=np.uint8)
        message_lanes = self._padded_bytes // LANE_BYTES
        common = (out, self._data, message_lanes, subpacket_bytes, query.rows)
        self._launch(kernel, layout, *common, *arguments)
        return out

    def _launch(self, kernel: str, layout: Layout, *arguments: object) -> None:
        """Queue a kernel. CuPy passes an int as `long long`, the type of every scalar there."""
        self._kernels[kernel](tuple(layout.grid), tuple(layout.block), arguments)
