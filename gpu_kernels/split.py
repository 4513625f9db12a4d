"""Splits a product over shards. Each has a range of the messages, and their answers add up."""

import threading
from collections.abc import Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import BucketQuery, Query, SparseQuery
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.extents import ExtentBackend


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


class Overlap(NamedTuple):
    """The messages that a shard and an extent have in common, counted from the start of each."""

    in_shard: range
    in_extent: range


def overlaps(shards: Iterable[range], extent: range) -> dict[range, Overlap]:
    """Return the shards that hold some of the extent, each with the part that it holds."""
    found = {}
    for shard in shards:
        start = max(shard.start, extent.start)
        stop = min(shard.stop, extent.stop)
        if start < stop:
            found[shard] = Overlap(
                in_shard=range(start - shard.start, stop - shard.start),
                in_extent=range(start - extent.start, stop - extent.start),
            )
    return found


def restrict(query: Query, shard: range) -> Query:
    """Return the query for one shard: the same rows, with only the terms that lie in it.

    In the result, the shard's first message is message 0.
    """
    if isinstance(query, SparseQuery):
        return _restrict_sparse(query, shard)
    digits = _digits_of(shard, query.digits, query.width)
    if isinstance(query, BucketQuery):
        return replace(query, first_message=query.first_message + shard.start, digits=digits)
    first_column = (query.first_column - shard.start) % query.block_length
    return replace(query, first_column=first_column, digits=digits)


def _digits_of(messages: range, digits: Bytes, width: int) -> Bytes:
    """Return the packed digits of some messages, with zeros in the last byte's spare bits."""
    first_byte, first_bit = divmod(messages.start * width, 8)
    if first_bit:
        return packing.pack(packing.unpack(digits, width, messages.start, len(messages)), width)
    kept = digits[first_byte : packing.packed_bytes(messages.stop, width)]
    if packing.spare_bits(len(messages), width):
        kept = kept.copy()
        packing.clear_spare_bits(kept, len(messages), width)
    return kept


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


class SplitBackend(ExtentBackend):
    """Joins one back end for each shard into one for all messages.

    A pass uses only the shards that hold its messages, each on a thread. Several threads may make
    passes at once, and take turns where they need the same shard.
    """

    def __init__(self, shards: Mapping[range, Backend]) -> None:
        self.name = " + ".join(backend.name for backend in shards.values())
        self.on_gpu = any(backend.on_gpu for backend in shards.values())
        self.all_messages = range(max(shard.stop for shard in shards))
        self.lanes = len(shards)
        self.costs = max(backend.costs for backend in shards.values())
        self._shards = shards
        self._locks = {shard: threading.Lock() for shard in shards}

    def lane_of(self, messages: range) -> Hashable:
        return frozenset(overlaps(self._shards, messages))

    def answer_over(self, messages: range, queries: Sequence[Query]) -> list[Bytes]:
        holders = overlaps(self._shards, messages)

        def ask(shard: range) -> list[Bytes]:
            overlap = holders[shard]
            restricted = [restrict(query, overlap.in_extent) for query in queries]
            with self._locks[shard]:
                return self._shards[shard].over(overlap.in_shard).answer(restricted)

        if len(holders) == 1:  # starting a thread would only add to the time
            return add_up(map(ask, holders))
        with ThreadPoolExecutor(len(holders)) as pool:
            return add_up(pool.map(ask, holders))

    @property
    def healthy(self) -> bool:
        return all(backend.healthy for backend in self._shards.values())

    def close(self) -> None:
        for backend in self._shards.values():
            backend.close()
