"""The batcher's record of some submitted queries: the passes they need, and their answers."""

from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from typing import NamedTuple

from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import BucketQuery, Query, SelectionQuery
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.split import shard_ranges

SEGMENTS = 4  # more would let a query join sooner, but each costs a batch about 3%
SEGMENT_BYTES = 32 << 20  # a smaller segment would not repay the start of a pass
SEGMENT_HEIGHT = 256  # nor would shorter columns repay adding up the segments' answers


class PassKey(NamedTuple):
    """What the queries of one pass have in common."""

    backend: Backend
    shape: Hashable
    segment: range  # the messages that the pass reads


class Job:
    """The queries of one `Batcher.submit`, which are known by their positions in `queries`.

    A query waits for one pass over each segment, and its answer is the XOR of what those give.
    """

    def __init__(
        self, backend: Backend, geometry: Geometry, queries: Sequence[Query], in_segments: bool
    ) -> None:
        self.future: Future[list[Bytes]] = Future()
        self.geometry = geometry
        self.queries = queries
        self.waiting: dict[PassKey, deque[int]] = {}  # the queries that still need each pass
        self._answers: dict[int, Bytes] = {}

        for shape, positions in self._positions_by_shape().items():
            segments = [range(geometry.messages)]
            if in_segments:
                segments = _segments(backend, geometry, queries[positions[0]])
            for segment in segments:
                self.waiting[PassKey(backend, shape, segment)] = deque(positions)

    def _positions_by_shape(self) -> dict[Hashable, list[int]]:
        """Group the queries that may share a pass. Only selections share with other jobs."""
        groups: dict[Hashable, list[int]] = defaultdict(list)
        sparse_scans = 0.0  # how many datasets' worth the sparse queries so far will read
        for position, query in enumerate(self.queries):
            shape: Hashable
            if isinstance(query, SelectionQuery):
                shape = query.shape
            elif isinstance(query, BucketQuery):
                # A bucket query is a pass by itself.
                shape = (id(self), "buckets", position)
            else:
                # Sparse queries share no reads, so a pass takes about one dataset's worth of them.
                shape = (id(self), int(sparse_scans))
                sparse_scans += len(query.numbers) / (self.geometry.messages * query.subpackets)
            groups[shape].append(position)
        return groups

    def take(self, key: PassKey, count: int) -> list[int]:
        """Remove and return the first `count` of the queries that wait for this pass."""
        waiting = self.waiting[key]
        positions = [waiting.popleft() for _ in range(count)]
        if not waiting:
            del self.waiting[key]
        return positions

    def add_answer(self, position: int, answer: Bytes, pass_was_shared: bool) -> None:
        """Add what one segment contributes to a query's answer."""
        if position in self._answers:
            self._answers[position] ^= answer
        elif pass_was_shared:
            # A view would let one slow reader keep everybody's answers in memory.
            self._answers[position] = answer.copy()
        else:
            self._answers[position] = answer

    def finish(self) -> None:
        answers = [self._answers[position] for position in range(len(self.queries))]
        with suppress(InvalidStateError):  # the call was cancelled meanwhile
            self.future.set_result(answers)

    def fail(self, error: Exception) -> None:
        with suppress(InvalidStateError):
            self.future.set_exception(error)


def _segments(backend: Backend, geometry: Geometry, query: Query) -> list[range]:
    """Divide the messages into as many segments as pay off for queries of this shape."""
    if not backend.divisible or not isinstance(query, SelectionQuery):
        return [range(geometry.messages)]
    column_height = geometry.messages // query.block_length
    count = min(SEGMENTS, geometry.data_bytes // SEGMENT_BYTES, column_height // SEGMENT_HEIGHT)
    return shard_ranges(geometry.messages, max(1, count))
