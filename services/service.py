"""The calls of pcbr.v1.ReplicaService. They take and give bytes, which `wire` converts."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from time import perf_counter
from typing import NamedTuple

import grpc

from pcbr.core.errors import BackendError, MalformedError
from pcbr.core.formats import wire
from pcbr.core.geometry import Bytes
from pcbr.core.query import KeyQuery, WireQuery
from pcbr.services.admission import Admission, OverloadedError, Ticket
from pcbr.services.batcher import Batcher
from pcbr.services.faults import UNEXPECTED, log_unexpected
from pcbr.services.metrics import Metrics
from pcbr.services.portions import PORTION_BYTES, Part, charge, portions, responses
from pcbr.services.versions import Array, Version, Versions

Context = grpc.aio.ServicerContext[bytes, bytes]
Handler = Callable[[bytes, Context], Awaitable[bytes | None]]

# Work beyond any of these limits goes to a thread, since it would hold up the other calls.
_INLINE_BYTES = 256 << 10  # of a request to check
_INLINE_QUERIES = 64  # to check, each of which takes up to 30 microseconds however small it is
_INLINE_MESSAGES = 1 << 20  # to expand keys for
_INLINE_KEY_QUERIES = 4  # to expand, each of which takes 0.3 ms however small its array is

_REQUEST_COPIES = 4  # as received, as parsed, and as arrays of wider integers
_ONE_WRITE_BYTES = 7 << 19  # a call that asks less has one response, and needs no early headers

log = logging.getLogger("pcbr.server")


class _UnknownDatasetError(Exception):
    pass


async def _send_headers(ticket: Ticket, context: Context) -> None:
    """Else they go with the first write, and gRPC sends no status if that one is interrupted."""
    await ticket.wait(context.send_initial_metadata(()))


class _Run(NamedTuple):
    """Queries that follow each other in a request, and are about one array."""

    first_number: int
    queries: list[WireQuery]
    array: Array
    batcher: Batcher
    version: Version | None = None  # whose back end is closed once nothing holds it


def _is_slow_to_expand(runs: Sequence[_Run]) -> bool:
    lengths = [
        run.array.geometry.messages
        for run in runs
        for query in run.queries
        if isinstance(query, KeyQuery)
    ]
    return len(lengths) > _INLINE_KEY_QUERIES or sum(lengths) > _INLINE_MESSAGES


@dataclass(frozen=True)
class Service:
    versions: Versions
    batcher: Batcher
    page_batcher: Batcher  # of its own, so that a proof never waits for a pass over the messages
    admission: Admission
    metrics: Metrics
    operator_id: str
    pass_bytes: int = PORTION_BYTES
    instance_id: bytes = field(default_factory=lambda: os.urandom(16))

    def methods(self) -> dict[str, Handler]:
        """Describe returns its response, and the others write theirs to the context."""
        own: dict[str, Handler]
        own = {"Describe": self._describe, "GetTable": self._get_table, "Retrieve": self._retrieve}
        return {name: self._with_status(name, handler) for name, handler in own.items()}

    def handler(self) -> grpc.GenericRpcHandler:
        unary, streaming = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            name: (unary if name == "Describe" else streaming)(handler)
            for name, handler in self.methods().items()
        }
        return grpc.method_handlers_generic_handler(wire.SERVICE, methods)

    def _with_status(self, method: str, handler: Handler) -> Handler:
        async def handle(request: bytes, context: Context) -> bytes | None:
            self.metrics.received.inc(len(request))
            code = grpc.StatusCode.CANCELLED
            try:
                response = await handler(request, context)
                code = grpc.StatusCode.OK
                return response
            except MalformedError as error:
                code, details = grpc.StatusCode.INVALID_ARGUMENT, str(error)
            except _UnknownDatasetError:
                code, details = grpc.StatusCode.NOT_FOUND, "that dataset is not served here"
            except OverloadedError:
                code, details = grpc.StatusCode.RESOURCE_EXHAUSTED, "the queue is full; back off"
            except (BackendError, MemoryError) as error:
                log.error("the back end failed: %s", str(error) or "out of memory")
                code, details = grpc.StatusCode.UNAVAILABLE, "the back end failed"
            except grpc.aio.InternalError:  # the client left in the middle of a write
                return None
            except ConnectionError:  # the same on the web port
                raise
            except Exception as error:
                log_unexpected(error)
                code, details = grpc.StatusCode.UNKNOWN, UNEXPECTED
            finally:
                self.metrics.calls(method, code).inc()
            # Not `abort`: gRPC keeps its exception in a cycle, and with that the request.
            context.set_code(code)
            context.set_details(details)
            return None

        return handle

    def _version(self, dataset_id: str) -> Version:
        if version := self.versions.served.get(dataset_id):
            return version
        raise _UnknownDatasetError

    async def _describe(self, request: bytes, context: Context) -> bytes:
        served = self.versions.served
        manifests = [version.dataset.manifest for version in served.values()]
        summaries = {key: version.summary for key, version in served.items()}
        description = wire.Description(
            manifests, self.instance_id, self.operator_id, summaries=summaries
        )
        return wire.encode_description(description)

    async def _get_table(self, request: bytes, context: Context) -> None:
        dataset_id, name = wire.decode_table_request(request)
        table, step = self._version(dataset_id).dataset.tables[name], wire.PIECE_BYTES
        pieces = (bytes(table[first : first + step]) for first in range(0, len(table), step))
        async with self.admission.ticket(context.peer()) as ticket:
            self.admission.reserve(ticket, 2 * min(step, len(table)))
            await _send_headers(ticket, context)
            await self._send(map(wire.encode_table_piece, pieces), ticket, context)

    async def _retrieve(self, request: bytes, context: Context) -> None:
        began = perf_counter()
        async with self.admission.ticket(context.peer()) as ticket:
            self.admission.reserve(ticket, _REQUEST_COPIES * len(request))
            runs = await self._parse_and_check(request)
            charges = [charge(run.queries, run.array.geometry, self.pass_bytes) for run in runs]
            self.admission.reserve(ticket, sum(charges))
            self.metrics.queries.inc(sum(len(run.queries) for run in runs))
            await self._answer(runs, ticket, context)
        self.metrics.latency.observe(perf_counter() - began)

    async def _parse_and_check(self, serialized: bytes) -> list[_Run]:
        if len(serialized) > _INLINE_BYTES:
            return await asyncio.to_thread(lambda: self._check(wire.Request(serialized)))
        request = wire.Request(serialized)
        if len(request.arrays) > _INLINE_QUERIES:
            return await asyncio.to_thread(self._check, request)
        return self._check(request)

    def _check(self, request: wire.Request) -> list[_Run]:
        version = self._version(request.dataset_id)
        pages = {number: array.geometry.messages for number, array in version.pages.items()}
        queries, runs, first = request.queries(len(version.dataset.data), pages), [], 0
        for number, alike in groupby(request.arrays):
            some = queries[first : first + len(list(alike))]
            batcher = self.page_batcher if number else self.batcher
            runs.append(_Run(first, some, version.array(number), batcher, version))
            first += len(some)
        return runs

    async def _answer(self, runs: Sequence[_Run], ticket: Ticket, context: Context) -> None:
        """One portion is computed while the one before it is sent, and no more."""
        waiting = (
            (run, portion)
            for run in runs
            for portion in portions(
                run.queries, run.array.geometry, run.first_number, self.pass_bytes
            )
        )
        slow_to_expand = _is_slow_to_expand(runs)
        few = len(runs) <= 8  # or one request could keep the loop busy with trivial passes

        async def submit() -> tuple[list[Part], asyncio.Future[list[Bytes]]] | None:
            step = partial(next, waiting, None)
            item = await asyncio.to_thread(step) if slow_to_expand else step()
            if not item:
                return None
            (_, _, (geometry, backend), batcher, _), portion = item
            queries = [part.query for part in portion]
            if not (answers := few and batcher.answer_if_trivial(backend, geometry, queries)):
                return portion, asyncio.wrap_future(batcher.submit(backend, geometry, queries))
            (done := asyncio.get_running_loop().create_future()).set_result(answers)
            return portion, done

        computing = await submit()
        try:
            if ticket.asked > _ONE_WRITE_BYTES:
                await _send_headers(ticket, context)
            while computing:
                ready = responses(computing[0], await computing[1])
                computing = await submit()
                await self._send(ready, ticket, context)
        finally:
            if computing:
                computing[1].cancel()

    async def _send(self, messages: Iterable[bytes], ticket: Ticket, context: Context) -> None:
        for message in messages:
            await ticket.wait(context.write(message))
            self.metrics.sent.inc(len(message))
