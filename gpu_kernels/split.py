"""Splits a product over shards. Each has a range of the messages, and their answers add up."""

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
    """Divide the messages evenly into at most `count` ranges.

    Each begins at a multiple of 8 messages, so that its packed digits begin on a whole byte.
    """
    groups_of_eight = ceil_div(messages, 8)
    edges = set()
    for number in range(count + 1):
        groups_before = groups_of_eight * number // count
        edges.add(min(messages, 8 * groups_before))
    return [range(start, stop) for start, stop in pairwise(sorted(edges))]


def restrict(query: Query, shard: range) -> Query:
    """Return the query for one shard: the same rows, with only the terms that lie in it.

    In the result, the shard's first message is message 0.
    """
    if isinstance(query, SparseQuery):
        return _restrict_sparse(query, shard)
    first_byte = packed_bytes(shard.start, query.width)
    stop_byte = packed_bytes(shard.stop, query.width)
    digits = query.digits[first_byte:stop_byte]
    if isinstance(query, BucketQuery):
        return replace(query, first_message=query.first_message + shard.start, digits=digits)
    first_column = (query.first_column - shard.start) % query.block_length
    return replace(query, first_column=first_column, digits=digits)


def _restrict_sparse(query: SparseQuery, shard: range) -> SparseQuery:
    numbers = query.numbers - shard.start * query.subpackets
    inside = (numbers >= 0) & (numbers < len(shard) * query.subpackets)
    kept_before = np.append(0, inside.cumsum())
    return SparseQuery(query.subpackets, kept_before[query.bounds], numbers[inside])


def add_up(partial_answers: Iterable[list[Bytes]]) -> list[Bytes]:
    """XOR the shards' answers together, query by query."""
    shards = iter(partial_answers)
    totals = next(shards)
    for answers in shards:
        totals = [total ^ answer for total, answer in zip(totals, answers, strict=True)]
    return totals


class SplitBackend(Backend):
    """Joins one back end for each shard into one for all messages. Each runs on a thread."""

    def __init__(self, shards: Mapping[range, Backend]) -> None:
        self.name = " + ".join(backend.name for backend in shards.values())
        self.on_gpu = any(backend.on_gpu for backend in shards.values())
        self._shards = shards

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
