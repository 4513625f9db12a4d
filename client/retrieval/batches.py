"""Blocks that are asked for together: their queries, where their rows go, and their check."""

import io
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter, sleep

from pcbr.client.retrieval.blocks import FileBlock, MemoryBlock
from pcbr.core.geometry import Bytes, Geometry, Span
from pcbr.core.schemes.buckets import Bucketed
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import QuerySet, Scheme
from pcbr.core.verify import BlockCheck, RowCheck

# Stores decoded rows. It takes the column of the first row, and the rows.
RowSink = Callable[[int, Bytes], object]


@dataclass(frozen=True)
class Extent:
    """The messages of one array that a query covers: those of a region, or all."""

    array: int  # the dataset's messages, the name table, or a level of proof pages
    geometry: Geometry  # of the whole array
    messages: range

    @classmethod
    def whole(cls, array: int, geometry: Geometry) -> "Extent":
        return cls(array, geometry, range(geometry.messages))

    @property
    def on_the_wire(self) -> range | None:
        """The extent to name in a query. It is None for a whole array, as older servers expect."""
        if len(self.messages) == self.geometry.messages:
            return None
        return self.messages

    def as_dataset(self) -> Geometry:
        """The extent as a scheme sees it."""
        message_bytes = self.geometry.message_bytes
        return Geometry(len(self.messages) * message_bytes, message_bytes)


class Batch(ABC):
    """Blocks of one length, from one extent, that are asked for and verified together.

    A batch serves one try. A round trip sends its `query_sets` and stores the decoded answers.
    Then `passes` verifies them, and `take` gives the wanted bytes.

    Attributes:
        spans: the blocks and their wanted bytes. Starts count from the extent's first message.
        download_bytes: the size of all answers, from all servers.
    """

    def __init__(
        self, extent: Extent, scheme: Scheme, spans: Sequence[Span], download_bytes: int
    ) -> None:
        self.extent = extent
        self.scheme = scheme
        self.spans = spans
        if extent.messages.start:
            self.spans = [replace(span, start=span.start - extent.messages.start) for span in spans]
        self.download_bytes = download_bytes

    @property
    def block_bytes(self) -> int:
        """The size of all blocks together, before they are trimmed."""
        return len(self.spans) * self.scheme.block_length * self.scheme.message_bytes

    @abstractmethod
    def query_sets(self, randomness: Randomness) -> Iterator[tuple[QuerySet, RowSink]]:
        """Yield each set of queries, with the function that stores its decoded answers."""

    @abstractmethod
    def passes(self, digests: Sequence[bytes | memoryview]) -> bool:
        """Whether all that was decoded is right, given the digests of each block.

        A failure takes as long as a pass, since a server can time what the client does next.
        """

    @abstractmethod
    def take(self) -> list[bytes]:
        """The wanted bytes of each span. This may be called only once."""


class SeparateBatch(Batch):
    """A batch in which each block has queries of its own. A single block may go to a file."""

    def __init__(
        self, extent: Extent, scheme: Scheme, spans: Sequence[Span], file: FileBlock | None
    ) -> None:
        super().__init__(extent, scheme, spans, len(spans) * scheme.download_bytes)
        if file:
            file.first_message = extent.messages.start
        self._blocks = [
            file or MemoryBlock(scheme.block_length, scheme.message_bytes) for _ in spans
        ]
        self._checks = [BlockCheck(scheme.message_bytes) for _ in spans]

    def query_sets(self, randomness: Randomness) -> Iterator[tuple[QuerySet, RowSink]]:
        for block_number, span in enumerate(self.spans):
            for query_set in self.scheme.query_sets(span.start, randomness):
                yield query_set, partial(self._store, block_number)

    def _store(self, block_number: int, column: int, decoded: Bytes) -> None:
        messages = self._checks[block_number].add(decoded)
        self._blocks[block_number].store(column, messages)

    def passes(self, digests: Sequence[bytes | memoryview]) -> bool:
        all_passed = True
        # Every block is checked, even after one has failed.
        for check, block_digests, span in zip(self._checks, digests, self.spans, strict=True):
            all_passed &= check.passes(block_digests, span.start)
        return all_passed

    def take(self) -> list[bytes]:
        return [block.take(span) for block, span in zip(self._blocks, self.spans, strict=True)]


class BucketBatch(Batch):
    """A batch that asks for the messages of all its blocks as one set, through buckets.

    Used and unused rows are stored and checked alike, so that no server learns which are used.
    """

    def __init__(self, extent: Extent, bucketed: Bucketed, spans: Sequence[Span]) -> None:
        super().__init__(extent, bucketed.scheme, spans, bucketed.download_bytes)
        self._bucketed = bucketed
        self._check = RowCheck(bucketed.scheme.message_bytes)
        self._rows: list[bytes] = []

    def query_sets(self, randomness: Randomness) -> Iterator[tuple[QuerySet, RowSink]]:
        # The time that placing takes depends on the secret starts, so its whole budget is used up.
        budget_ends = perf_counter() + self._bucketed.placing_seconds
        starts = [span.start for span in self.spans]
        self._placement = self._bucketed.place(starts, randomness)
        sleep(max(0, budget_ends - perf_counter()))
        for query_set in self._bucketed.query_sets(self._placement, randomness):
            yield query_set, self._store

    def _store(self, column: int, decoded: Bytes) -> None:
        """Append the rows. They arrive in order, so `column` is not needed."""
        messages = self._check.add(decoded)
        self._rows.extend(message.tobytes() for message in messages)

    def passes(self, digests: Sequence[bytes | memoryview]) -> bool:
        return self._check.passes(self._placement.rows, b"".join(digests))

    def take(self) -> list[bytes]:
        results = []
        for row_numbers, span in zip(self._placement.rows.tolist(), self.spans, strict=True):
            messages = [self._rows[number] for number in row_numbers]
            results.append(_join_and_trim(messages, span.keep))
        return results


def _join_and_trim(messages: list[bytes], keep: range) -> bytes:
    """The bytes `keep` of the block that these messages make up.

    The whole block is copied once, whichever part is kept, so that the time does not show which.
    The copy begins at the first wanted byte and wraps around, and then its end is cut off.
    """
    if len(messages) == 1:
        return messages[0][keep.start : keep.stop]
    message_bytes = len(messages[0])
    block_bytes = len(messages) * message_bytes
    first, offset = divmod(keep.start % block_bytes, message_bytes)
    first_message = memoryview(messages[first])
    parts: list[bytes | memoryview] = [
        first_message[offset:],
        *messages[first + 1 :],
        *messages[:first],
        first_message[:offset],
    ]
    buffer = io.BytesIO(b"".join(parts))
    buffer.truncate(len(keep))
    return buffer.getvalue()
