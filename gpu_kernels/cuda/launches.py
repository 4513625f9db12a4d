"""Divides the work on some queries into launches, each of which needs bounded device memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import BucketQuery, Query, SelectionQuery, SparseQuery, row_bytes
from pcbr.gpu_kernels.backend import group_selections
from pcbr.gpu_kernels.cuda.device import DeviceArray, DeviceMessages, padded, upload
from pcbr.gpu_kernels.cuda.source import TILE, WIDE_QUERIES
from pcbr.gpu_kernels.split import restrict, shard_ranges

_MAX_QUERIES = 1024  # in one launch
_INDEX_BYTES = 8  # of a sparse query's term or row bound, or of a bucket's count
_TAKERS_BYTES = 2  # one bit for each query of a tile


@dataclass(frozen=True)
class Launch:
    """The kernel calls that compute some rows of some answers, and where those rows belong."""

    # Queues the kernels. It also keeps the uploaded digits alive, which must outlive them.
    start: Callable[[], DeviceArray]
    targets: list[Bytes]  # views of the answers, one for each query
    accumulates: bool = False  # whether the result is XORed into the targets or replaces them

    def store(self, result: Bytes) -> None:
        """Put the result, once it is on the host, into the targets without its padding."""
        for target, padded_rows in zip(self.targets, result, strict=True):
            rows = padded_rows[:, : target.shape[1]]
            if self.accumulates:
                target ^= rows
            else:
                target[:] = rows


@dataclass(frozen=True)
class LaunchPlanner:
    """Plans launches of about `budget_bytes` of device memory each.

    Only queries in the same launch can share a read of the messages. So up to `min_queries`
    selections stay together, even if one row of their answers is past the budget.
    """

    messages: DeviceMessages
    budget_bytes: int
    min_queries: int

    def launches(self, queries: Sequence[Query], answers: list[Bytes]) -> Iterator[Launch]:
        """Yield the launches that fill in `answers`. Digits are uploaded as they are needed."""
        for query, answer in zip(queries, answers, strict=True):
            if isinstance(query, SparseQuery):
                yield from self._sparse(query, answer)
            elif isinstance(query, BucketQuery):
                yield from self._buckets(query, answer)
        for group in group_selections(queries):
            group_answers = [answers[position] for position in group]
            yield from self._selections(list(group.values()), group_answers)

    def _sparse(self, query: SparseQuery, answer: Bytes) -> Iterator[Launch]:
        """Give each launch as many whole rows as fit the budget, and at least one."""
        bytes_per_row = _INDEX_BYTES + padded(answer.shape[1])
        bytes_before_row = _INDEX_BYTES * query.bounds + bytes_per_row * np.arange(query.rows + 1)
        first_row = 0
        while first_row < query.rows:
            limit = bytes_before_row[first_row] + self.budget_bytes
            fitting_stop = int(np.searchsorted(bytes_before_row, limit, "right")) - 1
            stop_row = max(first_row + 1, fitting_stop)
            part = query.part(first_row, stop_row - first_row)
            start = partial(self.messages.multiply_sparse, part)
            yield Launch(start, [answer[first_row:stop_row]])
            first_row = stop_row

    def _buckets(self, query: BucketQuery, answer: Bytes) -> Iterator[Launch]:
        """Give each launch some rows and some messages, which get half of the budget each."""
        half_budget = self.budget_bytes // 2
        bytes_per_row = 2 * _INDEX_BYTES + padded(answer.shape[1])  # a count, a bound and a sum
        rows_at_once = max(1, half_budget // bytes_per_row)
        messages_at_once = max(1, half_budget // _INDEX_BYTES)
        digits = upload(query.digits)
        for first_row in range(0, query.rows, rows_at_once):
            part = query.part(first_row, min(rows_at_once, query.rows - first_row))
            target = answer[first_row : first_row + rows_at_once]
            for first in range(0, self.messages.count, messages_at_once):
                among = range(first, min(first + messages_at_once, self.messages.count))
                start = partial(self.messages.multiply_buckets, part, digits, among)
                yield Launch(start, [target], accumulates=first > 0)

    def _selections(self, queries: list[SelectionQuery], answers: list[Bytes]) -> Iterator[Launch]:
        """Give each launch some queries, some messages and some rows."""
        queries_at_once = self._queries_at_once(queries[0])
        for first_query in range(0, len(queries), queries_at_once):
            group = slice(first_query, first_query + queries_at_once)
            for among in self._message_ranges(queries[group]):
                yield from self._selections_among(among, queries[group], answers[group])

    def _selections_among(
        self, among: range, queries: list[SelectionQuery], answers: list[Bytes]
    ) -> Iterator[Launch]:
        """Upload the queries' digits for some messages, once, and give each launch some rows."""
        messages = self.messages.over(among)
        restricted = [cast(SelectionQuery, restrict(query, among)) for query in queries]
        digits = upload(np.concatenate([query.digits for query in restricted]))
        shape = restricted[0]
        sums_bytes = len(queries) * padded(answers[0].shape[1])
        takers_bytes = ceil_div(len(queries), TILE) * _takers_bytes(messages, shape)
        rows_at_once = max(1, self.budget_bytes // 2 // (sums_bytes + takers_bytes))
        for first_row in range(0, shape.rows, rows_at_once):
            row_count = min(rows_at_once, shape.rows - first_row)
            targets = [answer[first_row : first_row + row_count] for answer in answers]
            part = shape.part(first_row, row_count)
            start = partial(messages.multiply_selections, part, len(targets), digits)
            yield Launch(start, targets, accumulates=among.start > 0)

    def _queries_at_once(self, shape: SelectionQuery) -> int:
        """Count the queries of this shape that go into one launch."""
        sum_bytes = padded(row_bytes(shape, self.messages.message_bytes))
        takers_bytes = ceil_div(_takers_bytes(self.messages, shape), TILE)
        count = self.budget_bytes // 2 // (len(shape.digits) + sum_bytes + takers_bytes)
        for sharing in TILE, WIDE_QUERIES:
            if count >= sharing:
                count -= count % sharing  # the rest would cost a read of the messages
        return min(max(count, self.min_queries), _MAX_QUERIES)

    def _message_ranges(self, queries: list[SelectionQuery]) -> list[range]:
        """Divide the messages so that the digits, and the takers of a row, fit half the budget."""
        shape = queries[0]
        digits_bytes = len(queries) * len(shape.digits)
        takers_bytes = ceil_div(len(queries), TILE) * _takers_bytes(self.messages, shape)
        count = ceil_div(2 * max(digits_bytes, takers_bytes), self.budget_bytes)
        return shard_ranges(self.messages.count, min(count, self.messages.count))


def _takers_bytes(messages: DeviceMessages, shape: SelectionQuery) -> int:
    """Return the most that the takers of one tile need for one row."""
    return _TAKERS_BYTES * shape.subpackets * messages.column_height(shape)
