"""The batcher's record of some submitted queries: the passes they need, and their answers."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from itertools import islice, takewhile
from typing import NamedTuple

from pcbr.core.geometry import Bytes
from pcbr.core.query import BucketQuery, Query, SelectionQuery
from pcbr.gpu_kernels.backend import SMALL_PASS_BYTES
from pcbr.gpu_kernels.folding import is_foldable
from pcbr.gpu_kernels.split import shard_ranges
from pcbr.services.version import Extent

MAX_SEGMENTS = 4  # more would let a query join sooner, but each costs a batch about 3%
MIN_SEGMENT_BYTES = 32 << 20  # a smaller segment would not repay the start of a pass
# With shorter columns, adding up the segments' answers would cost more than it saves.
MIN_SEGMENT_HEIGHT = 128

# How many of a job's lanes are tried when a pass is chosen. This bounds its share of the disk too.
_MAX_LANES_TRIED = 16


class ExtentQueries(NamedTuple):
    """Queries that are about one extent."""

    extent: Extent
    queries: Sequence[Query]


class PassKey(NamedTuple):
    """What the queries of one pass have in common."""

    extent: Extent
    lane: Hashable
    shape: Hashable
    segment: range  # the messages that the pass reads, counted from the extent's first


class Job:
    """The queries of one `Batcher.submit`, which are known by their positions in `queries`.

    A query waits for one pass over each segment, and its answer is the XOR of what those give.
    """

    def __init__(self, work: Sequence[ExtentQueries], connection: str, in_segments: bool) -> None:
        self.connection = connection
        self.future: Future[list[Bytes]] = Future()
        self.queries: list[Query] = []
        self.running_passes = 0
        # For each lane, the queries that still need each pass.
        self._waiting: dict[Hashable, dict[PassKey, deque[int]]] = {}
        self._answers: dict[int, Bytes] = {}

        positions_by_extent: dict[Extent, list[int]] = defaultdict(list)
        for extent, queries in work:
            first = len(self.queries)
            self.queries += queries
            positions_by_extent[extent] += range(first, len(self.queries))
        for extent, positions in positions_by_extent.items():
            self._plan_passes(extent, positions, in_segments)

    def _plan_passes(self, extent: Extent, positions: list[int], in_segments: bool) -> None:
        lane = extent.array.backend.lane_of(extent.messages)
        passes = self._waiting.setdefault(lane, {})
        for shape, sharers in self._group_by_shape(extent, positions).items():
            count = 1
            if in_segments:
                count = _segment_count(extent, self.queries[sharers[0]])
            for segment in shard_ranges(len(extent.messages), count):
                passes[PassKey(extent, lane, shape, segment)] = deque(sharers)

    def _group_by_shape(self, extent: Extent, positions: list[int]) -> dict[Hashable, list[int]]:
        """Group the queries that may share a pass.

        Only selections share with other jobs. This job's id in a shape keeps the others apart.
        """
        groups: dict[Hashable, list[int]] = defaultdict(list)
        sparse_scans = 0.0  # how many extents' worth the sparse queries so far will read
        for position in positions:
            query = self.queries[position]
            shape: Hashable
            if isinstance(query, SelectionQuery):
                shape = query.shape
                if is_foldable(query):  # then any block length with the same segments will do
                    shape = (query.subpackets, _segment_count(extent, query))
            elif isinstance(query, BucketQuery):
                # A bucket query is a pass by itself.
                shape = (id(self), "buckets", position)
            else:
                # Sparse queries share no reads, so a pass takes about one extent's worth of them.
                shape = (id(self), int(sparse_scans))
                sparse_scans += len(query.numbers) / (len(extent.messages) * query.subpackets)
            groups[shape].append(position)
        return groups

    @property
    def is_waiting(self) -> bool:
        """Whether it needs a pass that has not begun."""
        return bool(self._waiting)

    def next_passes(self) -> Iterator[PassKey]:
        """Yield the first pass that it needs in each of its first few lanes."""
        for passes in islice(self._waiting.values(), _MAX_LANES_TRIED):
            yield next(iter(passes))

    def segments_like(self, first: PassKey) -> list[PassKey]:
        """List a lane's first pass, and those that differ from it only in their segment."""

        def is_alike(key: PassKey) -> bool:
            return key.shape == first.shape and key.extent == first.extent

        return list(takewhile(is_alike, self._waiting[first.lane]))

    def waiting_for(self, key: PassKey) -> Sequence[int]:
        """The positions of the queries that need this pass."""
        passes = self._waiting.get(key.lane)
        if not passes:
            return ()
        return passes.get(key, ())

    def take(self, key: PassKey, count: int) -> list[int]:
        """Remove and return the first `count` of the queries that wait for this pass."""
        passes = self._waiting[key.lane]
        waiting = passes[key]
        positions = [waiting.popleft() for _ in range(count)]
        if not waiting:
            del passes[key]
        if not passes:
            del self._waiting[key.lane]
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
        if self.future.done():  # it failed, and lacks some answers
            return
        answers = [self._answers[position] for position in range(len(self.queries))]
        with suppress(InvalidStateError):  # the call was cancelled meanwhile
            self.future.set_result(answers)

    def fail(self, error: Exception) -> None:
        with suppress(InvalidStateError):
            self.future.set_exception(error)


def _segment_count(extent: Extent, query: Query) -> int:
    """Count the segments of an extent that pay off for this query.

    The count follows from the extent's size alone, or is 1 if the columns are too short. So many
    block lengths get the same segments.
    """
    data_bytes = extent.geometry.data_bytes
    # Readers spread over the regions, so few would come in time to join a pass over a small one.
    is_small_region = not extent.is_whole and data_bytes <= SMALL_PASS_BYTES
    is_divisible = extent.array.backend.divisible and not is_small_region
    if not is_divisible or not isinstance(query, SelectionQuery):
        return 1
    count = min(MAX_SEGMENTS, data_bytes // MIN_SEGMENT_BYTES)
    column_height = len(extent.messages) // query.block_length
    if count == 0 or column_height < count * MIN_SEGMENT_HEIGHT:
        return 1
    return count
