"""A product over shards: each holds a range of the messages, and their answers add up."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pcbr.core.digits import packed_bytes
from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import BucketQuery, Query, SparseQuery
from pcbr.gpu_kernels.backend import Backend


def shard_ranges(messages: int, count: int) -> list[range]:
    """At most `count` even shares. Each begins at a multiple of 8, and so on a byte of digits."""
    groups = ceil_div(messages, 8)
    edges = sorted({min(messages, groups * number // count * 8) for number in range(count + 1)})
    return [range(start, stop) for start, stop in pairwise(edges)]


def restrict(query: Query, shard: range) -> Query:
    """The same rows, with only the terms in `shard`, whose messages count from 0."""
    if not isinstance(query, SparseQuery):
        first, stop = (packed_bytes(edge, query.width) for edge in (shard.start, shard.stop))
        if isinstance(query, BucketQuery):
            message = query.first_message + shard.start
            return replace(query, first_message=message, digits=query.digits[first:stop])
        column = (query.first_column - shard.start) % query.block_length
        return replace(query, first_column=column, digits=query.digits[first:stop])
    numbers = query.numbers - shard.start * query.subpackets
    inside = (numbers >= 0) & (numbers < len(shard) * query.subpackets)
    bounds = np.append(0, inside.cumsum())[query.bounds]
    return SparseQuery(query.subpackets, bounds, numbers[inside])


def add_up(partial_answers: Iterable[list[Bytes]]) -> list[Bytes]:
    shards = iter(partial_answers)
    totals = next(shards)
    for answers in shards:
        totals = [total ^ answer for total, answer in zip(totals, answers, strict=True)]
    return totals


class SplitBackend(Backend):
    """Shards in this process, each driven by a thread."""

    def __init__(self, shards: Mapping[range, Backend]) -> None:
        self.name = " + ".join(backend.name for backend in shards.values())
        self._shards, self.on_gpu = shards, any(each.on_gpu for each in shards.values())

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        def ask(shard: range) -> list[Bytes]:
            return self._shards[shard].answer([restrict(query, shard) for query in queries])

        with ThreadPoolExecutor(len(self._shards)) as pool:
            return add_up(pool.map(ask, self._shards))

    @property
    def healthy(self) -> bool:
        return all(backend.healthy for backend in self._shards.values())

    def close(self) -> None:
        for backend in self._shards.values():
            backend.close()
