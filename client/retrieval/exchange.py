"""One try at a batch of retrievals: plan, send, decode, verify.

The calls, their sizes and the pace at which answers are read depend on public values only.
Nothing is judged until every stream has closed.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from pcbr.client.network.stream import Stream
from pcbr.client.network.team import Team
from pcbr.client.retrieval.blocks import Block
from pcbr.client.retrieval.traffic import Meter
from pcbr.core.errors import ServerError, VerificationError
from pcbr.core.formats import wire
from pcbr.core.query import answer_bytes
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import Scheme, Step
from pcbr.core.verify import BlockCheck

_CALL_ANSWER_BYTES = 64 << 20  # past this, planning the next call overlaps the transfer
_CALLS_IN_FLIGHT = 2
_DECODE_BYTES = 256 << 10  # of each answer at a time, so that decoding stays in the cache


@dataclass
class _Retrieval:
    start: int = field(repr=False)
    block: Block
    check: BlockCheck


@dataclass
class _Call:
    """The same call to every server, each with its own queries."""

    requests: list[list[bytes]] = field(repr=False)
    steps: list[tuple[_Retrieval, Step]] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    streams: list[Stream] = field(default_factory=list)


@dataclass(frozen=True)
class Exchange:
    team: Team
    dataset_id: str
    digests: memoryview = field(repr=False)
    scheme: Scheme
    meter: Meter
    advance: Callable[[int], object]  # told how many more bytes of the blocks have arrived

    def run(self, starts: Sequence[int], blocks: Sequence[Block]) -> None:
        """Fill the blocks with verified messages, or raise."""
        retrievals = [
            _Retrieval(start, block, BlockCheck(self.scheme.message_bytes))
            for start, block in zip(starts, blocks, strict=True)
        ]
        # A server with a small queue would refuse the second call on every try.
        most = 1 if any(replica.was_busy for replica in self.team.members) else _CALLS_IN_FLIGHT
        in_flight: deque[_Call] = deque()
        try:
            for call in self._plan(retrievals):
                in_flight.append(call)
                self._send(call)
                if len(in_flight) == most:
                    self._receive(in_flight[0])
                    in_flight.popleft()
            for call in in_flight:
                self._receive(call)
        finally:
            for call in in_flight:
                for stream in call.streams:
                    stream.close()
        count = self.scheme.block_length
        if not all(each.check.passes(self.digests, each.start, count) for each in retrievals):
            names = ", ".join(replica.name for replica in self.team.members)
            raise VerificationError(
                f"the answers do not match the dataset's digests, so one of {names} is faulty or "
                "lying; ask their operators to run `pcbr verify`"
            )
        self.meter.verified(self.scheme, len(retrievals) * count * self.scheme.message_bytes)

    def _plan(self, retrievals: Iterable[_Retrieval]) -> Iterator[_Call]:
        head = wire.encode_dataset_id(self.dataset_id)
        (most_bytes, tightest), most_queries = self.team.max_request, self.team.max_queries
        call, upload, download, randomness = None, 0, 0, Randomness()
        for retrieval in retrievals:
            for step in self.scheme.steps(retrieval.start, randomness):
                encoded = [wire.encode_query(query, self.scheme.messages) for query in step.queries]
                if len(head) + len(encoded[0]) > most_bytes:
                    raise ServerError(tightest, "accepts no request as large as one query")
                if call and (
                    upload + len(encoded[0]) > most_bytes
                    or download >= _CALL_ANSWER_BYTES
                    or len(call.steps) == most_queries
                ):
                    yield call
                    call = None
                if not call:
                    call, upload, download = _Call([[head] for _ in encoded]), len(head), 0
                for request, query in zip(call.requests, encoded, strict=True):
                    request.append(query)
                call.steps.append((retrieval, step))
                call.sizes.append(answer_bytes(step.queries[0], self.scheme.message_bytes))
                upload, download = upload + len(encoded[0]), download + call.sizes[-1]
        if call:
            yield call

    def _send(self, call: _Call) -> None:
        size = sum(map(len, call.requests[0]))
        requests = (b"".join(call.requests.pop(0)) for _ in self.team.members)
        for stream in self.team.retrieve(requests, call.sizes):
            call.streams.append(stream)
            self.meter.add(uploaded_bytes=size)

    def _receive(self, call: _Call) -> None:
        width = self.scheme.subpacket_bytes
        for (retrieval, step), size in zip(call.steps, call.sizes, strict=True):
            columns = len(step.columns)
            column_bytes = size // columns
            at_once = max(1, _DECODE_BYTES // column_bytes)
            for first in range(0, columns, at_once):
                count = min(at_once, columns - first)
                answers = [
                    stream.read(count * column_bytes).reshape(count, -1, width)
                    for stream in call.streams
                ]
                messages = retrieval.check.add(step.decode(first, answers))
                retrieval.block.store(step.columns[first], messages)
                self.meter.add(downloaded_bytes=len(answers) * count * column_bytes)
                self.advance(messages.size)
        for stream in call.streams:
            stream.finish()
            stream.close()
