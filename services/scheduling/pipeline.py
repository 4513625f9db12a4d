"""Feeds the queries of one call to the batchers, a chunk at a time."""

import asyncio
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pcbr.core.geometry import Bytes
from pcbr.core.query import KeyQuery, WireQuery
from pcbr.services.scheduling.batcher import Batcher
from pcbr.services.scheduling.chunks import Chunk, cut_into_chunks, encode_responses
from pcbr.services.version import Array, Version

# Work beyond any of these limits leaves the event loop, where it would hold up the other calls.
_INLINE_MESSAGES = 1 << 20  # to expand keys for
_INLINE_KEY_QUERIES = 4  # to expand, each of which takes 0.3 ms however small its array is
_INLINE_GROUPS = 8  # to answer, however trivial the pass of each one is


class QueryGroup(NamedTuple):
    """Queries that follow each other in a request, and are about one array."""

    first_number: int  # of its first query, within the request
    queries: list[WireQuery]
    array: Array
    batcher: Batcher
    version: Version | None = None  # only held, since its back end closes once nothing holds it


class PendingChunk(NamedTuple):
    """A chunk that was submitted, and the future of its answers."""

    chunk: Chunk
    answers: asyncio.Future[list[Bytes]]

    async def responses(self) -> Iterator[bytes]:
        """Wait for the answers. They stay in memory until their last response has been taken."""
        return encode_responses(self.chunk, await self.answers)


class Pipeline:
    """The chunks of one call that have yet to be submitted."""

    def __init__(self, groups: Sequence[QueryGroup], pass_bytes: int) -> None:
        self._chunks = _chunks_of(groups, pass_bytes)
        self._is_slow_to_expand = _is_slow_to_expand(groups)
        self._may_answer_inline = len(groups) <= _INLINE_GROUPS

    async def submit_next(self) -> PendingChunk | None:
        """Start computing the next chunk, or return None if there is no other."""
        if self._is_slow_to_expand:
            upcoming = await asyncio.to_thread(self._cut_next)
        else:
            upcoming = self._cut_next()
        if upcoming is None:
            return None
        group, chunk = upcoming
        return PendingChunk(chunk, self._submit(group, chunk))

    def _cut_next(self) -> tuple[QueryGroup, Chunk] | None:
        return next(self._chunks, None)

    def _submit(self, group: QueryGroup, chunk: Chunk) -> asyncio.Future[list[Bytes]]:
        array = group.array
        queries = [query_slice.query for query_slice in chunk]
        if self._may_answer_inline:
            answers = group.batcher.answer_if_trivial(array.backend, array.geometry, queries)
            if answers:
                finished = asyncio.get_running_loop().create_future()
                finished.set_result(answers)
                return finished
        return asyncio.wrap_future(group.batcher.submit(array.backend, array.geometry, queries))


def _chunks_of(groups: Sequence[QueryGroup], pass_bytes: int) -> Iterator[tuple[QueryGroup, Chunk]]:
    for group in groups:
        geometry = group.array.geometry
        for chunk in cut_into_chunks(group.queries, geometry, group.first_number, pass_bytes):
            yield group, chunk


def _is_slow_to_expand(groups: Sequence[QueryGroup]) -> bool:
    key_queries = 0
    messages = 0
    for group in groups:
        for query in group.queries:
            if isinstance(query, KeyQuery):
                key_queries += 1
                messages += group.array.geometry.messages
    return key_queries > _INLINE_KEY_QUERIES or messages > _INLINE_MESSAGES
