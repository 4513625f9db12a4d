"""The interface of all back ends. A back end holds the messages, and answers queries on them."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from copy import copy

from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import BucketQuery, Query, SelectionQuery, SparseQuery
from pcbr.gpu_kernels import paging
from pcbr.gpu_kernels.costs import Costs
from pcbr.gpu_kernels.expansion import answer_buckets
from pcbr.gpu_kernels.folding import answer_with_folding

SMALL_PASS_BYTES = 256 << 20  # one core is through this much in a few hundredths of a second


class Backend(ABC):
    """Multiplies queries by a matrix of messages, which has one message in each row.

    Up to `lanes` threads may call `answer` at once, on it or on what `over` returns, provided that
    their messages lie in different lanes.
    """

    name: str
    on_gpu = False  # whether it holds a copy of the messages in a card's scarce memory
    divisible = False  # whether a long pass gains by being made in segments, each with `over`
    lanes = 1  # how many passes may run at once
    costs = Costs()

    @abstractmethod
    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        """Return each query's answer, shaped (rows, subpacket bytes).

        The queries must be valid for the matrix, except that a row may be empty.
        """

    def over(self, messages: range) -> "Backend":
        """Return a back end like this one for only those messages, whose message 0 is their first.

        This costs nothing, since no message is copied or read. The range may begin anywhere. The
        result borrows what this back end holds, so it is not to be closed.
        """
        raise NotImplementedError

    def lane_of(self, messages: range) -> Hashable:
        """Name what a pass over those messages keeps busy, such as the shards that hold them."""
        return None

    def is_in_memory(self, messages: range) -> bool:
        """Whether a pass over those messages can do without a disk.

        A back end that can say no must let any number of threads call `answer` at once.
        """
        return True

    def read_in(self, messages: range) -> None:  # noqa: B027
        """Bring those messages into memory, and wait for them. Any thread may call this."""

    @property
    def healthy(self) -> bool:
        """Whether the back end can answer at present."""
        return True

    def close(self) -> None:  # noqa: B027
        """Free what the garbage collector cannot, such as a GPU's memory."""


def group_selections(queries: Sequence[Query]) -> Iterable[dict[int, SelectionQuery]]:
    """Group the selection queries by shape, since those of one shape can share a pass.

    Each group maps a position in `queries` to the query there.
    """
    groups: dict[object, dict[int, SelectionQuery]] = defaultdict(dict)
    for position, query in enumerate(queries):
        if isinstance(query, SelectionQuery):
            groups[query.shape][position] = query
    return groups.values()


class CpuBackend(Backend):
    """A back end that reads the messages in place, in the host's memory."""

    divisible = True

    def __init__(self, data: Bytes) -> None:
        self._data = data

    def over(self, messages: range) -> Backend:
        narrowed = copy(self)
        narrowed._data = self._data[messages.start : messages.stop]
        return narrowed

    def lane_of(self, messages: range) -> Hashable:
        """Each small extent is a lane. The large ones share one, since each takes every core."""
        if len(messages) * self._data.shape[1] <= SMALL_PASS_BYTES:
            return messages
        return None

    def is_in_memory(self, messages: range) -> bool:
        return paging.is_in_memory(self._data[messages.start : messages.stop])

    def read_in(self, messages: range) -> None:
        paging.read_in(self._data[messages.start : messages.stop])

    @abstractmethod
    def select(self, queries: Sequence[SelectionQuery]) -> Bytes:
        """Answer selections of one shape. The result is shaped (queries, rows, subpacket bytes)."""

    @abstractmethod
    def sparse(self, query: SparseQuery) -> Bytes:
        """Answer one sparse query."""

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        geometry = Geometry(self._data.size, self._data.shape[1])
        return answer_with_folding(queries, self._multiply, geometry, self.costs)

    def _multiply(self, queries: Sequence[Query]) -> list[Bytes]:
        answers: dict[int, Bytes] = {}
        for position, query in enumerate(queries):
            if isinstance(query, SparseQuery):
                answers[position] = self.sparse(query)
            elif isinstance(query, BucketQuery):
                answers[position] = answer_buckets(query, len(self._data), self.sparse)
        for group in group_selections(queries):
            group_answers = self.select(list(group.values()))
            answers.update(zip(group.keys(), group_answers, strict=True))
        return [answers[position] for position in range(len(queries))]
