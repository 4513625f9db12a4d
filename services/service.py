"""The calls of pcbr.v1.ReplicaService. They take and give bytes, which `wire` converts."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from time import perf_counter

import grpc

from pcbr.core.errors import BackendError, MalformedError
from pcbr.core.formats import wire
from pcbr.core.formats.tree import MESSAGES
from pcbr.core.regions import largest_extent
from pcbr.core.text import format_size
from pcbr.services.faults import UNEXPECTED, log_unexpected
from pcbr.services.metrics import Metrics
from pcbr.services.scheduling.admission import Admission, OverloadedError, Ticket
from pcbr.services.scheduling.batcher import Batcher
from pcbr.services.scheduling.chunks import CHUNK_BYTES, room_needed
from pcbr.services.scheduling.pipeline import Pipeline, QueryGroup
from pcbr.services.version import Extent, Version
from pcbr.services.versions import Versions

Context = grpc.aio.ServicerContext[bytes, bytes]
Handler = Callable[[bytes, Context], Awaitable[bytes | None]]

QUEUE_IS_FULL = "the queue is full; back off"

# A request beyond either limit is checked on a thread, since it would hold up the other calls.
_INLINE_BYTES = 256 << 10
_INLINE_QUERIES = 64  # each takes up to 30 microseconds, however small it is

_REQUEST_COPIES = 4  # as received, as parsed, and as arrays of wider integers
# A call that is charged less than this is about one response long, and needs no early headers.
# The charge for that is its 1 MiB of answers, two copies of them, and a small request.
_ONE_WRITE_BYTES = 7 << 19
_MAX_EXTENT_MESSAGES = 2**32 - 1  # the most that a description can state

log = logging.getLogger("pcbr.server")


class _UnknownDatasetError(Exception):
    pass


async def _send_headers(ticket: Ticket, context: Context) -> None:
    """Send the headers before any answer.

    gRPC sends no status if the write that carries them is interrupted.
    """
    await ticket.wait(context.send_initial_metadata(()))


def _status_of(error: Exception) -> tuple[grpc.StatusCode, str]:
    """The code and details that report an error to the client. The server's faults are logged."""
    if isinstance(error, MalformedError):
        return grpc.StatusCode.INVALID_ARGUMENT, str(error)
    if isinstance(error, _UnknownDatasetError):
        return grpc.StatusCode.NOT_FOUND, "that dataset is not served here"
    if isinstance(error, OverloadedError):
        return grpc.StatusCode.RESOURCE_EXHAUSTED, QUEUE_IS_FULL
    if isinstance(error, BackendError | MemoryError):
        log.error("the back end failed: %s", str(error) or "out of memory")
        return grpc.StatusCode.UNAVAILABLE, "the back end failed"
    log_unexpected(error)
    return grpc.StatusCode.UNKNOWN, UNEXPECTED


@dataclass(frozen=True)
class Service:
    """The handlers of the three calls, which the gRPC port and the web port share."""

    versions: Versions
    batcher: Batcher
    page_batcher: Batcher  # a second one, so that a proof never waits for a pass over the messages
    admission: Admission
    metrics: Metrics
    operator_id: str
    pass_bytes: int = CHUNK_BYTES
    max_region_bytes: int | None = None
    instance_id: bytes = field(default_factory=lambda: os.urandom(16))

    def methods(self) -> dict[str, Handler]:
        """The handlers by name. Describe returns its response, and the others write theirs."""
        handlers: dict[str, Handler] = {
            "Describe": self._describe,
            "GetTable": self._get_table,
            "Retrieve": self._retrieve,
        }
        return {name: self._with_status(name, handler) for name, handler in handlers.items()}

    def grpc_handler(self) -> grpc.GenericRpcHandler:
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {}
        for name, handler in self.methods().items():
            if name == "Describe":
                methods[name] = grpc.unary_unary_rpc_method_handler(handler)
            else:
                methods[name] = grpc.unary_stream_rpc_method_handler(handler)
        return grpc.method_handlers_generic_handler(wire.SERVICE, methods)

    def _with_status(self, method: str, handler: Handler) -> Handler:
        """Wrap a handler, so that its calls are counted and its errors become statuses."""

        async def handle(request: bytes, context: Context) -> bytes | None:
            self.metrics.received.inc(len(request))
            code = grpc.StatusCode.CANCELLED
            try:
                response = await handler(request, context)
                code = grpc.StatusCode.OK
                return response
            except grpc.aio.InternalError:  # the client left in the middle of a write
                return None
            except ConnectionError:  # the same on the web port
                raise
            except Exception as error:
                code, details = _status_of(error)
            finally:
                self.metrics.count_call(method, code)
            # `abort` would keep the request in memory, since gRPC holds its exception in a cycle.
            context.set_code(code)
            context.set_details(details)
            return None

        return handle

    def _version(self, dataset_id: str) -> Version:
        version = self.versions.served.get(dataset_id)
        if version is None:
            raise _UnknownDatasetError
        return version

    def _extent_limit(self, version: Version) -> int:
        """The most of a version's messages that one query may cover, or 0 for all of them."""
        if self.max_region_bytes is None:
            return 0
        message_bytes = version.dataset.manifest.geometry.message_bytes
        return min(largest_extent(self.max_region_bytes, message_bytes), _MAX_EXTENT_MESSAGES)

    def _refuse_wide_extents(self, version: Version, queries: Sequence[wire.PlacedQuery]) -> None:
        if self.max_region_bytes is None:
            return
        limit = self._extent_limit(version)
        for placed in queries:
            if placed.array == MESSAGES and len(placed.extent) > limit:
                raise MalformedError(
                    f"this server answers for regions of up to {format_size(self.max_region_bytes)}"
                    "; read with a --region no larger than that, which shows the servers which "
                    "region is read (upgrade pcbr if it has no such option)"
                )

    async def _describe(self, request: bytes, context: Context) -> bytes:
        served = self.versions.served
        manifests = [version.dataset.manifest for version in served.values()]
        summaries = {dataset_id: version.summary for dataset_id, version in served.items()}
        description = wire.Description(
            manifests,
            self.instance_id,
            self.operator_id,
            summaries=summaries,
            max_extent_messages=max(map(self._extent_limit, served.values())),
        )
        return wire.encode_description(description)

    async def _get_table(self, request: bytes, context: Context) -> None:
        dataset_id, name = wire.decode_table_request(request)
        table = self._version(dataset_id).dataset.tables[name]
        step = wire.PIECE_BYTES
        pieces = (bytes(table[first : first + step]) for first in range(0, len(table), step))
        async with self.admission.ticket(context.peer()) as ticket:
            self.admission.reserve(ticket, 2 * min(step, len(table)))
            await _send_headers(ticket, context)
            await self._send(map(wire.encode_table_piece, pieces), ticket, context)

    async def _retrieve(self, request: bytes, context: Context) -> None:
        began = perf_counter()
        async with self.admission.ticket(context.peer()) as ticket:
            self.admission.reserve(ticket, _REQUEST_COPIES * len(request))
            groups = await self._parse_and_check(request)
            queries = [(query, group.extent) for group in groups for query in group.queries]
            self.admission.reserve(ticket, room_needed(queries, self.pass_bytes))
            self.metrics.queries.inc(len(queries))
            await self._answer(groups, ticket, context)
        self.metrics.latency.observe(perf_counter() - began)

    async def _parse_and_check(self, serialized: bytes) -> list[QueryGroup]:
        if len(serialized) > _INLINE_BYTES:
            return await asyncio.to_thread(lambda: self._check(wire.Request(serialized)))
        request = wire.Request(serialized)
        if request.query_count > _INLINE_QUERIES:
            return await asyncio.to_thread(self._check, request)
        return self._check(request)

    def _check(self, request: wire.Request) -> list[QueryGroup]:
        """Check every query of a request, and group the neighbours that cover one extent."""
        version = self._version(request.dataset_id)
        page_counts = {number: array.geometry.messages for number, array in version.pages.items()}
        placed_queries = request.placed_queries(len(version.dataset.data), page_counts)
        self._refuse_wide_extents(version, placed_queries)

        groups = []
        first = 0
        for place, neighbours in groupby(placed_queries, attrgetter("array", "extent")):
            array_number, messages = place
            queries = [placed.query for placed in neighbours]
            extent = Extent(version.array(array_number), messages)
            batcher = self.batcher if array_number == MESSAGES else self.page_batcher
            groups.append(QueryGroup(first, queries, extent, batcher, version))
            first += len(queries)
        return groups

    async def _answer(self, groups: Sequence[QueryGroup], ticket: Ticket, context: Context) -> None:
        """Compute and send the answers, bundle by bundle.

        One is computed while the one before it is sent, so a call never holds more than two.
        """
        pipeline = Pipeline(groups, self.pass_bytes, ticket.peer)
        pending = await pipeline.submit_next()
        try:
            if ticket.asked > _ONE_WRITE_BYTES:
                await _send_headers(ticket, context)
            while pending is not None:
                responses = await pending.responses()
                pending = await pipeline.submit_next()
                await self._send(responses, ticket, context)
        finally:
            if pending is not None:
                pending.cancel()

    async def _send(self, messages: Iterable[bytes], ticket: Ticket, context: Context) -> None:
        for message in messages:
            await ticket.wait(context.write(message))
            self.metrics.sent.inc(len(message))
