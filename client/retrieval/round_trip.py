"""One round trip: send the queries of some batches, and decode the answers into those batches.

The calls, their sizes and the pace at which answers are read depend on public values only.
Nothing is verified here: that waits until every stream has closed.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pcbr.client.network.server_group import ServerGroup
from pcbr.client.network.stream import Stream
from pcbr.client.retrieval.batches import Batch, RowSink
from pcbr.client.retrieval.traffic import Attempt, Meter
from pcbr.core.errors import ServerError
from pcbr.core.formats import wire
from pcbr.core.query import answer_bytes
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import QuerySet

# A call ends once its answers are this large, so that planning the next overlaps their transfer.
_CALL_ANSWER_BYTES = 64 << 20
_CALLS_IN_FLIGHT = 2
# So much of each answer is decoded at a time, which keeps the work in the processor's cache.
_DECODE_BYTES = 256 << 10


class _ExpectedAnswer(NamedTuple):
    """How to read, decode and store the answers to one set of queries."""

    query_set: QuerySet
    store: RowSink
    size: int  # of each server's answer
    subpacket_bytes: int


class _Call:
    """A call that goes to every server, each with its own queries. All sizes are for one server."""

    def __init__(self, request_head: bytes, server_count: int) -> None:
        self.request_parts = [[request_head] for _ in range(server_count)]
        self.expected: list[_ExpectedAnswer] = []
        self.streams: list[Stream] = []
        self.upload_bytes = len(request_head)
        self.download_bytes = 0

    def add(self, encoded_queries: list[bytes], expected: _ExpectedAnswer) -> None:
        for parts, query in zip(self.request_parts, encoded_queries, strict=True):
            parts.append(query)
        self.expected.append(expected)
        self.upload_bytes += len(encoded_queries[0])
        self.download_bytes += expected.size

    def take_requests(self) -> Iterator[bytes]:
        """Yield each server's request, and let go of its parts, which may be large."""
        while self.request_parts:
            yield b"".join(self.request_parts.pop(0))


@dataclass(frozen=True)
class RoundTrip:
    """The calls for some batches, to the servers of one try."""

    group: ServerGroup
    dataset_id: str
    meter: Meter
    attempt: Attempt

    def run(self, *batches: Batch) -> None:
        """Fill the batches. Progress counts the blocks that lie in the first batch's array."""
        max_in_flight = _CALLS_IN_FLIGHT
        if any(replica.was_busy for replica in self.group.members):
            max_in_flight = 1  # A server with a small queue would refuse a second call every time.
        in_flight: deque[_Call] = deque()
        downloads = _DownloadCounter(self.meter, self.attempt, batches)
        try:
            for call in self._plan_calls(batches):
                in_flight.append(call)
                self._send(call)
                if len(in_flight) == max_in_flight:
                    _receive(in_flight[0], downloads.add)
                    in_flight.popleft()  # Not earlier, so that a failure still closes its streams.
            for call in in_flight:
                _receive(call, downloads.add)
        finally:
            for call in in_flight:
                for stream in call.streams:
                    stream.close()

    def _plan_calls(self, batches: Sequence[Batch]) -> Iterator[_Call]:
        """Pack the batches' queries, in order, into calls that every server accepts."""
        head = wire.encode_dataset_id(self.dataset_id)
        limit = self.group.request_limit
        max_queries = self.group.max_queries
        call = _Call(head, len(self.group))
        for encoded_queries, expected in _encode_queries(batches):
            query_bytes = len(encoded_queries[0])
            if len(head) + query_bytes > limit.size:
                raise ServerError(limit.server, "accepts no request as large as one query")
            is_full = (
                call.upload_bytes + query_bytes > limit.size
                or call.download_bytes >= _CALL_ANSWER_BYTES
                or len(call.expected) == max_queries
            )
            if call.expected and is_full:
                yield call
                call = _Call(head, len(self.group))
            call.add(encoded_queries, expected)
        if call.expected:
            yield call

    def _send(self, call: _Call) -> None:
        answer_sizes = [expected.size for expected in call.expected]
        for stream in self.group.retrieve(call.take_requests(), answer_sizes):
            call.streams.append(stream)
            self.meter.add(uploaded_bytes=call.upload_bytes)
        self.attempt.opened(call.streams)


class _DownloadCounter:
    """Counts the bytes of answers, and reports the same share of the blocks as progress."""

    def __init__(self, meter: Meter, attempt: Attempt, batches: Sequence[Batch]) -> None:
        self._meter = meter
        self._attempt = attempt
        array = batches[0].extent.array
        self._block_bytes = sum(each.block_bytes for each in batches if each.extent.array == array)
        self._expected_bytes = sum(batch.download_bytes for batch in batches)
        self._received_bytes = 0

    def add(self, size: int) -> None:
        self._meter.add(downloaded_bytes=size)
        self._received_bytes += size
        self._attempt.advance_to(self._received_bytes * self._block_bytes // self._expected_bytes)


def _encode_queries(batches: Sequence[Batch]) -> Iterator[tuple[list[bytes], _ExpectedAnswer]]:
    """Draw fresh queries. Yield each set, encoded for each server, with the answer to expect."""
    randomness = Randomness()
    for batch in batches:
        scheme = batch.scheme
        extent = batch.extent
        for query_set, store in batch.query_sets(randomness):
            queries = query_set.queries
            encoded = [
                wire.encode_query(query, scheme.messages, extent.array, extent.on_the_wire)
                for query in queries
            ]
            size = answer_bytes(queries[0], scheme.message_bytes)
            yield encoded, _ExpectedAnswer(query_set, store, size, scheme.subpacket_bytes)


def _receive(call: _Call, count_bytes: Callable[[int], None]) -> None:
    """Read all answers of a call, and close its streams."""
    for expected in call.expected:
        _decode_answer(expected, call.streams, count_bytes)
    for stream in call.streams:
        stream.finish()
        stream.close()


def _decode_answer(
    expected: _ExpectedAnswer, streams: list[Stream], count_bytes: Callable[[int], None]
) -> None:
    """Read one answer from every server in step, and decode and store a few columns at a time."""
    columns = expected.query_set.columns
    column_bytes = expected.size // len(columns)
    columns_at_once = max(1, _DECODE_BYTES // column_bytes)
    for first in range(0, len(columns), columns_at_once):
        count = min(columns_at_once, len(columns) - first)
        size = count * column_bytes
        shape = (count, -1, expected.subpacket_bytes)
        answers = [stream.read(size).reshape(shape) for stream in streams]
        expected.store(columns[first], expected.query_set.decode(first, answers))
        count_bytes(len(streams) * size)
