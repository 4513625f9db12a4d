"""The blocks of one try: which queries they need, where their rows go, and whether they pass."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter, sleep

from pcbr.client.retrieval.blocks import FileBlock, MemoryBlock
from pcbr.core.geometry import Bytes, Span
from pcbr.core.schemes.buckets import Bucketed
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import QuerySet, Scheme
from pcbr.core.verify import BlockCheck, RowCheck

Sink = Callable[[int, Bytes], object]  # takes a column's number, and decoded rows from there on


class Lot(ABC):
    """Spans of one block length, from one array."""

    def __init__(
        self, array: int, scheme: Scheme, spans: Sequence[Span], download_bytes: int
    ) -> None:
        self.array = array
        self.scheme, self.spans, self.download_bytes = scheme, spans, download_bytes

    @property
    def block_bytes(self) -> int:
        return len(self.spans) * self.scheme.block_length * self.scheme.message_bytes

    @abstractmethod
    def query_sets(self, randomness: Randomness) -> Iterator[tuple[QuerySet, Sink]]: ...

    @abstractmethod
    def passes(self, digests: Sequence[bytes | memoryview]) -> bool:
        """Given the digests of each block. A failure takes as long as a pass."""

    @abstractmethod
    def take(self) -> list[bytes]:
        """The wanted bytes of each span. Only once."""


class SeparateLot(Lot):
    """Queries of its own for each block. A single one may be kept in a file."""

    def __init__(
        self, array: int, scheme: Scheme, spans: Sequence[Span], file: FileBlock | None
    ) -> None:
        super().__init__(array, scheme, spans, len(spans) * scheme.download_bytes)
        sizes = scheme.block_length, scheme.message_bytes
        self._blocks = [file or MemoryBlock(*sizes) for _ in spans]
        self._checks = [BlockCheck(scheme.message_bytes) for _ in spans]

    def query_sets(self, randomness: Randomness) -> Iterator[tuple[QuerySet, Sink]]:
        for number, span in enumerate(self.spans):
            for query_set in self.scheme.query_sets(span.start, randomness):
                yield query_set, partial(self._store, number)

    def _store(self, number: int, column: int, decoded: Bytes) -> None:
        self._blocks[number].store(column, self._checks[number].add(decoded))

    def passes(self, digests: Sequence[bytes | memoryview]) -> bool:
        each = zip(self._checks, digests, self.spans, strict=True)
        return sum(not check.passes(own, span.start) for check, own, span in each) == 0

    def take(self) -> list[bytes]:
        return [block.take(span) for block, span in zip(self._blocks, self.spans, strict=True)]


class BucketLot(Lot):
    """All blocks as one set of messages. Used and unused rows are kept alike."""

    def __init__(self, array: int, batch: Bucketed, spans: Sequence[Span]) -> None:
        super().__init__(array, batch.scheme, spans, batch.download_bytes)
        self._batch, self._check = batch, RowCheck(batch.scheme.message_bytes)
        self._rows: list[bytes] = []

    def query_sets(self, randomness: Randomness) -> Iterator[tuple[QuerySet, Sink]]:
        until = perf_counter() + self._batch.placing_seconds
        self._placement = self._batch.place([span.start for span in self.spans], randomness)
        sleep(max(0, until - perf_counter()))
        for query_set in self._batch.query_sets(self._placement, randomness):
            yield query_set, self._store

    def _store(self, column: int, decoded: Bytes) -> None:
        self._rows += (message.tobytes() for message in self._check.add(decoded))

    def passes(self, digests: Sequence[bytes | memoryview]) -> bool:
        return self._check.passes(self._placement.rows, b"".join(digests))

    def take(self) -> list[bytes]:
        blocks = zip(self._placement.rows.tolist(), self.spans, strict=True)
        return [_join([self._rows[row] for row in rows], span.keep) for rows, span in blocks]


def _join(messages: list[bytes], keep: range) -> bytes:
    """It copies the whole block once, whichever part is kept. A single message needs no copy."""
    if len(messages) == 1:
        return messages[0][keep.start : keep.stop]
    skipped, within = divmod(keep.start % (len(messages) * len(messages[0])), len(messages[0]))
    cut = memoryview(messages[skipped])
    parts: list[bytes | memoryview] = [cut[within:], *messages[skipped + 1 :]]
    parts += *messages[:skipped], cut[:within]
    buffer = io.BytesIO(b"".join(parts))
    buffer.truncate(len(keep))
    return buffer.getvalue()
