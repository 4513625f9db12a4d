"""Feeds the queries of one call to the batchers, a bundle at a time.

A call's request is cut up and put together again in these steps:

1. A group is the queries that follow each other in the request, and are about one extent.
2. A chunk is as much of a group as has answers of bounded size: see `chunks`.
3. A bundle is one chunk of a large group, or else all the chunks of several small groups. So a
   request about many small extents takes few trips to the batchers' threads.
4. A batcher answers its part of a bundle in passes, which it shares with other calls.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from pcbr.core.geometry import Bytes
from pcbr.core.query import BucketQuery, KeyQuery, WireQuery
from pcbr.services.scheduling.batcher import Batcher
from pcbr.services.scheduling.chunks import (
    SLICE_BYTES,
    Chunk,
    cut_into_chunks,
    encode_responses,
    held_bytes,
)
from pcbr.services.scheduling.jobs import ExtentQueries
from pcbr.services.version import Extent, Version

# Work beyond any of these limits leaves the event loop, where it would hold up the other calls.
_MAX_INLINE_KEY_MESSAGES = 1 << 20
_MAX_INLINE_KEY_QUERIES = 4  # expanding one takes 0.3 ms, however small its array is
_MAX_INLINE_GROUPS = 8  # each is a pass, however trivial

# Over a longer extent than this, each bucket table is sent as soon as it is made.
_STREAMED_BUCKETS_BYTES = 8 << 20


class QueryGroup(NamedTuple):
    """Queries that follow each other in a request, and are about one extent."""

    first_number: int  # of its first query, within the request
    queries: list[WireQuery]
    extent: Extent
    batcher: Batcher
    version: Version | None = None  # never read; holding it keeps its back end open


Bundle = list[tuple[QueryGroup, Chunk]]


class PendingBundle(NamedTuple):
    """A bundle that was submitted, and the future of its answers from each batcher."""

    bundle: Bundle
    answers: dict[Batcher, asyncio.Future[list[Bytes]]]

    async def responses(self) -> Iterator[bytes]:
        """Wait for the answers. They stay in memory until their last response has been taken."""
        by_batcher = {batcher: iter(await future) for batcher, future in self.answers.items()}
        slices: Chunk = []
        answers: list[Bytes] = []
        for group, chunk in self.bundle:
            slices += chunk
            answers += islice(by_batcher[group.batcher], len(chunk))
        return encode_responses(slices, answers)

    def cancel(self) -> None:
        for future in self.answers.values():
            future.cancel()


class Pipeline:
    """The bundles of one call that have yet to be submitted."""

    def __init__(self, groups: Sequence[QueryGroup], pass_bytes: int, connection: str) -> None:
        self._connection = connection
        self._bundles = _bundles_of(groups, pass_bytes)
        self._has_few_groups = len(groups) <= _MAX_INLINE_GROUPS
        self._is_slow_to_cut = not self._has_few_groups or _is_slow_to_expand(groups)

    async def submit_next(self) -> PendingBundle | None:
        """Start computing the next bundle, or return None if there is no other."""
        if self._is_slow_to_cut:
            bundle = await asyncio.to_thread(self._cut_next)
        else:
            bundle = self._cut_next()
        if bundle is None:
            return None
        work: dict[Batcher, list[ExtentQueries]] = defaultdict(list)
        for group, chunk in bundle:
            queries = [query_slice.query for query_slice in chunk]
            work[group.batcher].append(ExtentQueries(group.extent, queries))
        answers = {batcher: self._submit(batcher, work[batcher]) for batcher in work}
        return PendingBundle(bundle, answers)

    def _cut_next(self) -> Bundle | None:
        return next(self._bundles, None)

    def _submit(self, batcher: Batcher, work: list[ExtentQueries]) -> asyncio.Future[list[Bytes]]:
        if self._has_few_groups:
            answers = batcher.answer_if_trivial(work)
            if answers:
                finished = asyncio.get_running_loop().create_future()
                finished.set_result(answers)
                return finished
        return asyncio.wrap_future(batcher.submit(work, self._connection))


def _bundles_of(groups: Sequence[QueryGroup], pass_bytes: int) -> Iterator[Bundle]:
    bundle: Bundle = []
    bundle_bytes = 0
    for group in groups:
        geometry = group.extent.geometry
        size = sum(held_bytes(query, geometry) for query in group.queries)
        is_streamed = size > SLICE_BYTES or _has_slow_buckets(group)
        if bundle and (is_streamed or bundle_bytes + size > SLICE_BYTES):
            yield bundle
            bundle = []
            bundle_bytes = 0

        chunks = cut_into_chunks(group.queries, geometry, group.first_number, pass_bytes)
        if is_streamed:
            for chunk in chunks:
                yield [(group, chunk)]
        else:
            bundle += [(group, chunk) for chunk in chunks]
            bundle_bytes += size
    if bundle:
        yield bundle


def _has_slow_buckets(group: QueryGroup) -> bool:
    if group.extent.geometry.data_bytes <= _STREAMED_BUCKETS_BYTES:
        return False
    return any(isinstance(query, BucketQuery) for query in group.queries)


def _is_slow_to_expand(groups: Sequence[QueryGroup]) -> bool:
    key_queries = 0
    messages = 0
    for group in groups:
        for query in group.queries:
            if isinstance(query, KeyQuery):
                key_queries += 1
                messages += len(group.extent.messages)
    return key_queries > _MAX_INLINE_KEY_QUERIES or messages > _MAX_INLINE_KEY_MESSAGES
