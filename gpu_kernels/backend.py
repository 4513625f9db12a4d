"""The one interface of all back ends."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence

from pcbr.core.geometry import Bytes
from pcbr.core.query import Query, SelectionQuery, SparseQuery


class Backend(ABC):
    """Holds a matrix of messages, one to a row. One thread at a time may ask it."""

    name: str

    @abstractmethod
    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        """Each query's answer, shaped (rows, subpacket bytes).

        The queries must be valid for the matrix, except that a row may be empty.
        """

    @property
    def healthy(self) -> bool:
        """False while the back end cannot answer."""
        return True

    def close(self) -> None:  # noqa: B027
        """Let go of what the garbage collector cannot reach."""


class Kernels(Backend):
    """A back end that multiplies in this process, in one pass for all selections of a shape."""

    @abstractmethod
    def select(self, queries: Sequence[SelectionQuery]) -> Bytes:
        """The answers to selections of one shape, shaped (queries, rows, subpacket bytes)."""

    @abstractmethod
    def sparse(self, query: SparseQuery) -> Bytes:
        """The answer to one sparse query."""

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        answers: dict[int, Bytes] = {}
        shapes: dict[object, dict[int, SelectionQuery]] = defaultdict(dict)
        for number, query in enumerate(queries):
            if isinstance(query, SelectionQuery):
                shapes[query.shape][number] = query
            else:
                answers[number] = self.sparse(query)
        for group in shapes.values():
            answers.update(zip(group, self.select(list(group.values())), strict=True))
        return [answers[number] for number in range(len(queries))]
