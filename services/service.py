"""The calls of pcbr.v1.ReplicaService. They take and give bytes, which `wire` converts."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from time import perf_counter

import grpc

from pcbr.core.errors import BackendError, MalformedError
from pcbr.core.formats import wire
from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import BucketQuery, Query
from pcbr.gpu_kernels import expansion
from pcbr.services.admission import Admission, OverloadedError, Ticket
from pcbr.services.batcher import Batcher
from pcbr.services.metrics import Metrics
from pcbr.services.portions import Part, most_held, portions, responses
from pcbr.services.versions import Version, Versions

Context = grpc.aio.ServicerContext[bytes, bytes]
Handler = Callable[[bytes, Context], Awaitable[bytes | None]]

_INLINE_BYTES = 256 << 10  # checking a larger request would hold up the other calls
_REQUEST_COPIES = 4  # as received, as parsed, and as arrays of wider integers
_QUERY_BYTES = 64 << 10  # charged for each query, so that the queue bounds time as well
_TABLE_BYTES = 1 << 20  # the same for buckets, whose pass takes as long as 16 shares of one

log = logging.getLogger("pcbr.server")


class _UnknownDatasetError(Exception):
    pass


async def _send_headers(ticket: Ticket, context: Context) -> None:
    """Else they go with the first write, and gRPC sends no status if that one is interrupted."""
    await ticket.write(context.send_initial_metadata(()))


def _charge(queries: Sequence[Query], geometry: Geometry) -> int:
    """For the answers in memory, the work, and expanding one query at a time."""
    tables = sum(isinstance(query, BucketQuery) for query in queries)
    work = _TABLE_BYTES * tables + _QUERY_BYTES * (len(queries) - tables)
    expanded = min(geometry.messages, expansion.PIECE_MESSAGES) if tables else 0
    answers = most_held(queries, geometry.message_bytes)
    return answers + work + expanded * expansion.BYTES_PER_MESSAGE


@dataclass(frozen=True)
class Service:
    versions: Versions
    batcher: Batcher
    admission: Admission
    metrics: Metrics
    operator_id: str
    instance_id: bytes = field(default_factory=lambda: os.urandom(16))

    def handler(self) -> grpc.GenericRpcHandler:
        unary, streaming = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            "Describe": unary(self._with_status("Describe", self._describe)),
            "GetTable": streaming(self._with_status("GetTable", self._get_table)),
            "Retrieve": streaming(self._with_status("Retrieve", self._retrieve)),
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
            finally:
                self.metrics.calls.labels(method, code.name).inc()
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
        manifests = [version.dataset.manifest for version in self.versions.served.values()]
        description = wire.Description(manifests, self.instance_id, self.operator_id)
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
            if len(request) > _INLINE_BYTES:
                version, queries = await asyncio.to_thread(self._check, request)
            else:
                version, queries = self._check(request)
            self.admission.reserve(ticket, _charge(queries, version.dataset.manifest.geometry))
            self.metrics.queries.inc(len(queries))
            await self._answer(version, queries, ticket, context)
        self.metrics.latency.observe(perf_counter() - began)

    def _check(self, serialized: bytes) -> tuple[Version, list[Query]]:
        request = wire.Request(serialized)
        version = self._version(request.dataset_id)
        return version, request.queries(len(version.dataset.data))

    async def _answer(
        self, version: Version, queries: Sequence[Query], ticket: Ticket, context: Context
    ) -> None:
        """One portion is computed while the one before it is sent, and no more."""
        geometry = version.dataset.manifest.geometry
        waiting = portions(queries, geometry.message_bytes)

        def submit(portion: list[Part]) -> asyncio.Future[list[Bytes]]:
            some = [part.query for part in portion]
            return asyncio.wrap_future(self.batcher.submit(version.backend, geometry, some))

        portion = next(waiting)
        computing = submit(portion)
        try:
            await _send_headers(ticket, context)
            while portion:
                ready = responses(portion, await computing)
                if portion := next(waiting, []):
                    computing = submit(portion)
                await self._send(ready, ticket, context)
        finally:
            computing.cancel()

    async def _send(self, messages: Iterable[bytes], ticket: Ticket, context: Context) -> None:
        for message in messages:
            await ticket.write(context.write(message))
            self.metrics.sent.inc(len(message))
