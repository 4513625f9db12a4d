"""One round trip: send the queries of some lots, and decode the answers into them.

The calls, their sizes and the pace at which answers are read depend on public values only.
Nothing is judged here: that waits until every stream has closed.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pcbr.client.network.server_group import ServerGroup
from pcbr.client.network.stream import Stream
from pcbr.client.retrieval.lots import Lot, Sink
from pcbr.client.retrieval.traffic import Attempt, Meter
from pcbr.core.errors import ServerError
from pcbr.core.formats import wire
from pcbr.core.query import answer_bytes
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import QuerySet

_CALL_ANSWER_BYTES = 64 << 20  # past this, planning the next call overlaps the transfer
_CALLS_IN_FLIGHT = 2
_DECODE_BYTES = 256 << 10  # of each answer at a time, so that decoding stays in the cache


class _Asked(NamedTuple):
    lot: Lot
    query_set: QuerySet
    sink: Sink
    size: int  # of each server's answer


@dataclass
class _Call:
    """The same call to every server, each with its own queries."""

    requests: list[list[bytes]] = field(repr=False)
    asked: list[_Asked] = field(default_factory=list)
    streams: list[Stream] = field(default_factory=list)


@dataclass(frozen=True)
class RoundTrip:
    group: ServerGroup
    dataset_id: str
    meter: Meter
    attempt: Attempt

    def run(self, *lots: Lot) -> None:
        # A server with a small queue would refuse the second call on every try.
        most = 1 if any(replica.was_busy for replica in self.group.members) else _CALLS_IN_FLIGHT
        in_flight: deque[_Call] = deque()
        arrivals = _Arrivals(self, lots)
        try:
            for call in self._plan(lots):
                in_flight.append(call)
                self._send(call)
                if len(in_flight) == most:
                    _receive(in_flight[0], arrivals.add)
                    in_flight.popleft()
            for call in in_flight:
                _receive(call, arrivals.add)
        finally:
            for call in in_flight:
                for stream in call.streams:
                    stream.close()

    def _plan(self, lots: tuple[Lot, ...]) -> Iterator[_Call]:
        head = wire.encode_dataset_id(self.dataset_id)
        (most_bytes, tightest), most_queries = self.group.max_request, self.group.max_queries
        call, upload, download, randomness = None, 0, 0, Randomness()
        for lot in lots:
            for query_set, sink in lot.query_sets(randomness):
                encoded = [
                    wire.encode_query(query, lot.scheme.messages, lot.array)
                    for query in query_set.queries
                ]
                if len(head) + len(encoded[0]) > most_bytes:
                    raise ServerError(tightest, "accepts no request as large as one query")
                if call and (
                    upload + len(encoded[0]) > most_bytes
                    or download >= _CALL_ANSWER_BYTES
                    or len(call.asked) == most_queries
                ):
                    yield call
                    call = None
                if not call:
                    call, upload, download = _Call([[head] for _ in encoded]), len(head), 0
                for request, query in zip(call.requests, encoded, strict=True):
                    request.append(query)
                size = answer_bytes(query_set.queries[0], lot.scheme.message_bytes)
                call.asked.append(_Asked(lot, query_set, sink, size))
                upload, download = upload + len(encoded[0]), download + size
        if call:
            yield call

    def _send(self, call: _Call) -> None:
        size = sum(map(len, call.requests[0]))
        requests = (b"".join(call.requests.pop(0)) for _ in self.group.members)
        for stream in self.group.retrieve(requests, [each.size for each in call.asked]):
            call.streams.append(stream)
            self.meter.add(uploaded_bytes=size)
        self.attempt.opened(call.streams)


class _Arrivals:
    """Counts the answers' bytes, and reports them as that share of the first lot's blocks."""

    def __init__(self, exchange: RoundTrip, lots: tuple[Lot, ...]) -> None:
        self._exchange, self._block_bytes = exchange, lots[0].block_bytes
        self._expected = sum(lot.download_bytes for lot in lots)
        self._received = 0

    def add(self, size: int) -> None:
        self._exchange.meter.add(downloaded_bytes=size)
        self._received += size
        self._exchange.attempt.advance_to(self._received * self._block_bytes // self._expected)


def _receive(call: _Call, arrived: Callable[[int], None]) -> None:
    for lot, query_set, sink, size in call.asked:
        width, columns = lot.scheme.subpacket_bytes, len(query_set.columns)
        column_bytes = size // columns
        at_once = max(1, _DECODE_BYTES // column_bytes)
        for first in range(0, columns, at_once):
            count = min(at_once, columns - first)
            answers = [
                stream.read(count * column_bytes).reshape(count, -1, width)
                for stream in call.streams
            ]
            sink(query_set.columns[first], query_set.decode(first, answers))
            arrived(len(answers) * count * column_bytes)
    for stream in call.streams:
        stream.finish()
        stream.close()
