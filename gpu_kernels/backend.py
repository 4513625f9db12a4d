"""The one interface of all back ends."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence
from copy import copy

from pcbr.core.geometry import Bytes
from pcbr.core.query import BucketQuery, Query, SelectionQuery, SparseQuery
from pcbr.gpu_kernels.expansion import answer_buckets


class Backend(ABC):
    """Holds a matrix of messages, one to a row. One thread at a time may ask it."""

    name: str
    on_gpu = False  # whether it holds a copy of the messages in a card's scarce memory
    divisible = False  # whether it has `over`

    @abstractmethod
    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        """Each query's answer, shaped (rows, subpacket bytes).

        The queries must be valid for the matrix, except that a row may be empty.
        """

    def over(self, messages: range) -> "Backend":
        """The same back end for only those messages, at no cost."""
        raise NotImplementedError

    @property
    def healthy(self) -> bool:
        """False while the back end cannot answer."""
        return True

    def close(self) -> None:  # noqa: B027
        """Let go of what the garbage collector cannot reach."""


def by_shape(queries: Sequence[Query]) -> Iterable[dict[int, SelectionQuery]]:
    """The selections that can share a pass, each under its position in `queries`."""
    shapes: dict[object, dict[int, SelectionQuery]] = defaultdict(dict)
    for number, query in enumerate(queries):
        if isinstance(query, SelectionQuery):
            shapes[query.shape][number] = query
    return shapes.values()


class CpuBackend(Backend):
    """A back end that reads the messages where they lie."""

    divisible = True

    def __init__(self, data: Bytes) -> None:
        self._data = data

    def over(self, messages: range) -> Backend:
        part = copy(self)
        part._data = self._data[messages.start : messages.stop]
        return part

    @abstractmethod
    def select(self, queries: Sequence[SelectionQuery]) -> Bytes:
        """The answers to selections of one shape, shaped (queries, rows, subpacket bytes)."""

    @abstractmethod
    def sparse(self, query: SparseQuery) -> Bytes:
        """The answer to one sparse query."""

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        answers = {n: self.sparse(q) for n, q in enumerate(queries) if isinstance(q, SparseQuery)}
        for number, query in enumerate(queries):
            if isinstance(query, BucketQuery):
                answers[number] = answer_buckets(query, len(self._data), self.sparse)
        for group in by_shape(queries):
            answers.update(zip(group, self.select(list(group.values())), strict=True))
        return [answers[number] for number in range(len(queries))]
