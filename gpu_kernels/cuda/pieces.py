"""Cuts a batch into launches of bounded device memory."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import BucketQuery, Query, SelectionQuery, SparseQuery
from pcbr.gpu_kernels.backend import by_shape
from pcbr.gpu_kernels.cuda.device import DeviceArray, DeviceMessages, padded, upload
from pcbr.gpu_kernels.cuda.source import TILE

_MAX_QUERIES = 1024


class Piece(NamedTuple):
    launch: Callable[[], DeviceArray]  # it holds the digits, which must outlive the kernel
    targets: list[Bytes]  # where its rows belong
    adds: bool = False  # to what is there, instead of replacing it


class Cutter(NamedTuple):
    """`least_queries` share a launch even past the budget, since they are what shares a read."""

    messages: DeviceMessages
    budget: int
    least_queries: int

    def pieces(self, queries: Sequence[Query], answers: list[Bytes]) -> Iterator[Piece]:
        for query, answer in zip(queries, answers, strict=True):
            if isinstance(query, SparseQuery):
                yield from self._sparse(query, answer)
            elif isinstance(query, BucketQuery):
                yield from self._buckets(query, answer)
        for group in by_shape(queries):
            yield from self._selections(list(group.values()), [answers[number] for number in group])

    def _sparse(self, query: SparseQuery, answer: Bytes) -> Iterator[Piece]:
        memory = 8 * query.bounds + (8 + padded(answer.shape[1])) * np.arange(query.rows + 1)
        row = 0
        while row < query.rows:
            end = max(row + 1, int(np.searchsorted(memory, memory[row] + self.budget, "right")) - 1)
            part = query.part(row, end - row)
            yield Piece(partial(self.messages.multiply_sparse, part), [answer[row:end]])
            row = end

    def _buckets(self, query: BucketQuery, answer: Bytes) -> Iterator[Piece]:
        """Half of the budget is for terms, of 8 bytes a message, and half for rows."""
        digits, everything = upload(query.digits), range(self.messages.count)
        step, rows = (
            max(1, self.budget // 16),
            max(1, self.budget // 2 // (16 + padded(answer.shape[1]))),
        )
        for row in range(0, query.rows, rows):
            part = query.part(row, min(rows, query.rows - row))
            for first in everything[::step]:
                launch = partial(
                    self.messages.multiply_buckets, part, digits, everything[first:][:step]
                )
                yield Piece(launch, [answer[row : row + rows]], adds=first > 0)

    def _selections(self, queries: list[SelectionQuery], answers: list[Bytes]) -> Iterator[Piece]:
        """Whole tiles of queries at a time. Their digits go up once, for all of their rows."""
        first, digit_bytes = queries[0], len(queries[0].digits)
        takers = 2 * first.subpackets * self.messages.height(first)  # of one row and tile
        row_memory = padded(answers[0].shape[1])
        fitting = self.budget // 2 // (digit_bytes + row_memory + ceil_div(takers, TILE))
        count = max(self.least_queries, fitting - fitting % TILE or fitting)
        count = min(count, len(queries), _MAX_QUERIES)
        rows = max(1, self.budget // 2 // (count * row_memory + ceil_div(count, TILE) * takers))
        for number in range(0, len(queries), count):
            some = queries[number : number + count]
            digits = upload(np.concatenate([query.digits for query in some]))
            for row in range(0, first.rows, rows):
                targets = [answer[row : row + rows] for answer in answers[number : number + count]]
                shape = first.part(row, len(targets[0]))
                yield Piece(
                    partial(self.messages.multiply_selections, shape, len(some), digits), targets
                )
