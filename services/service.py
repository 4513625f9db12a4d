"""The calls of pcbr.v1.ReplicaService. They take and give bytes, which `wire` converts."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Sequence
from functools import wraps

import grpc

from pcbr.core import wire
from pcbr.core.errors import BackendError, MalformedError
from pcbr.core.geometry import Bytes
from pcbr.core.query import Query
from pcbr.services.batcher import Batcher
from pcbr.services.portions import Part, portions, responses
from pcbr.services.versions import Version, Versions

Context = grpc.aio.ServicerContext[bytes, bytes]
Handler = Callable[[bytes, Context], Awaitable[bytes | None]]

_INLINE_BYTES = 256 << 10  # checking a larger request would hold up the other calls

log = logging.getLogger("pcbr.server")


class _UnknownDatasetError(Exception):
    pass


def _with_status(handler: Handler) -> Handler:
    @wraps(handler)
    async def handle(request: bytes, context: Context) -> bytes | None:
        try:
            return await handler(request, context)
        except MalformedError as error:
            code, details = grpc.StatusCode.INVALID_ARGUMENT, str(error)
        except _UnknownDatasetError:
            code, details = grpc.StatusCode.NOT_FOUND, "that dataset is not served here"
        except (BackendError, MemoryError) as error:
            log.error("the back end failed: %s", str(error) or "out of memory")
            code, details = grpc.StatusCode.UNAVAILABLE, "the back end failed"
        return await context.abort(code, details)

    return handle


class Service:
    def __init__(self, versions: Versions, batcher: Batcher, operator_id: str) -> None:
        self._versions, self._batcher, self._operator_id = versions, batcher, operator_id
        self._instance_id = os.urandom(16)

    def handler(self) -> grpc.GenericRpcHandler:
        unary, streaming = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            "Describe": unary(_with_status(self._describe)),
            "GetTable": streaming(_with_status(self._get_table)),
            "Retrieve": streaming(_with_status(self._retrieve)),
        }
        return grpc.method_handlers_generic_handler(wire.SERVICE, methods)

    def _version(self, dataset_id: str) -> Version:
        if version := self._versions.served.get(dataset_id):
            return version
        raise _UnknownDatasetError

    async def _describe(self, request: bytes, context: Context) -> bytes:
        manifests = [version.dataset.manifest for version in self._versions.served.values()]
        description = wire.Description(manifests, self._instance_id, self._operator_id)
        return wire.encode_description(description)

    async def _get_table(self, request: bytes, context: Context) -> None:
        dataset_id, name = wire.decode_table_request(request)
        table = self._version(dataset_id).dataset.tables[name]
        for first in range(0, len(table), wire.PIECE_BYTES):
            piece = bytes(table[first : first + wire.PIECE_BYTES])
            await context.write(wire.encode_table_piece(piece))

    async def _retrieve(self, request: bytes, context: Context) -> None:
        if len(request) > _INLINE_BYTES:
            version, queries = await asyncio.to_thread(self._check, request)
        else:
            version, queries = self._check(request)
        await self._stream(version, queries, context.write)

    def _check(self, serialized: bytes) -> tuple[Version, list[Query]]:
        request = wire.Request(serialized)
        version = self._version(request.dataset_id)
        return version, request.queries(len(version.dataset.data))

    async def _stream(
        self, version: Version, queries: Sequence[Query], write: Callable[[bytes], Awaitable[None]]
    ) -> None:
        """One portion is computed while the one before it is sent, and no more."""
        geometry = version.dataset.manifest.geometry
        waiting = portions(queries, geometry.message_bytes)

        def submit(portion: list[Part]) -> asyncio.Future[list[Bytes]]:
            some = [part.query for part in portion]
            return asyncio.wrap_future(self._batcher.submit(version.backend, geometry, some))

        portion = next(waiting)
        computing = submit(portion)
        try:
            while portion:
                ready = responses(portion, await computing)
                if portion := next(waiting, []):
                    computing = submit(portion)
                for response in ready:
                    await write(response)
        finally:
            computing.cancel()
