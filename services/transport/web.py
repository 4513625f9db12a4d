"""The service in the Connect protocol, for browsers, through the handlers that gRPC uses."""

import asyncio
import json
import logging
import socket
import ssl
import struct
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError
from grpc import StatusCode

from pcbr.core.errors import MalformedError
from pcbr.core.formats import wire
from pcbr.core.text import Address
from pcbr.services.admission import OverloadedError
from pcbr.services.faults import log_unexpected
from pcbr.services.service import Service
from pcbr.services.transport.ageing import AgeingServer
from pcbr.services.transport.connections import OpenConnections
from pcbr.services.transport.draining import STOPPING
from pcbr.services.transport.listener import Listener
from pcbr.services.transport.sockets import peer_name, undelivered_bytes

_ENVELOPE = struct.Struct(">BI")  # flags, and the length of the message
_END_OF_STREAM = 2
_MAX_JSON_BYTES = 1 << 20  # it is parsed on the loop, and far more slowly than protobuf
_POLL_SECONDS = 0.05
_HTTP_STATUS = {
    StatusCode.UNKNOWN: 500,
    StatusCode.INVALID_ARGUMENT: 400,
    StatusCode.NOT_FOUND: 404,
    StatusCode.RESOURCE_EXHAUSTED: 429,
    StatusCode.UNIMPLEMENTED: 501,
    StatusCode.UNAVAILABLE: 503,
    StatusCode.DEADLINE_EXCEEDED: 504,
}
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "POST",
    "Access-Control-Allow-Headers": "Content-Type, Connect-Protocol-Version, Connect-Timeout-Ms, "
    "X-User-Agent",
    "Access-Control-Max-Age": "7200",
}

_silent = logging.Logger("aiohttp", logging.CRITICAL)  # its errors quote the request


class _RefusedError(Exception):
    """Its arguments are a StatusCode and a message."""


class _Call:
    """What the service's handlers need of gRPC's context."""

    def __init__(self, request: web.BaseRequest, method: str, headers: dict[str, str]) -> None:
        self.request, self.method, self.headers = request, method, headers
        self.streams, self.in_json = method != "Describe", request.content_type.endswith("json")
        self.code, self.details = StatusCode.OK, ""
        self.response = web.StreamResponse(headers=headers | {"Content-Type": request.content_type})
        self._peer = peer_name(*(request.get_extra_info("peername") or ("0.0.0.0", 0))[:2])
        connection = request.get_extra_info("socket")
        self.descriptor: int = connection.fileno() if connection else -1

    def peer(self) -> str:
        return self._peer

    def set_code(self, code: StatusCode) -> None:
        self.code = code

    def set_details(self, details: str) -> None:
        self.details = details

    async def send_initial_metadata(self, metadata: object) -> None:
        await self.response.prepare(self.request)

    async def write(self, message: bytes) -> None:
        message = self._encoded(message)
        await self.response.prepare(self.request)
        await self.response.write(_ENVELOPE.pack(0, len(message)) + message)

    async def finish(self, message: bytes | None) -> web.StreamResponse:
        ok = self.code == StatusCode.OK
        error = {"code": self.code.name.lower(), "message": self.details}
        if self.streams:
            end = json.dumps({} if ok else {"error": error}).encode()
            await self.response.prepare(self.request)
            await self.response.write_eof(_ENVELOPE.pack(_END_OF_STREAM, len(end)) + end)
            return self.response
        if not ok:
            return web.json_response(error, status=_HTTP_STATUS[self.code], headers=self.headers)
        return web.Response(body=self._encoded(message or b""), headers=self.response.headers)

    def _encoded(self, message: bytes) -> bytes:
        return wire.response_to_json(self.method, message) if self.in_json else message


class Web:
    """`origins` are the sites whose pages may call it. None means all, since it uses no cookies."""

    def __init__(
        self, service: Service, origins: Collection[str], age_seconds: float, max_connections: int
    ) -> None:
        self._service, self._origins = service, origins
        self._handlers: dict[str, Callable[[bytes, Any], Any]] = dict(service.methods())
        self._draining = False
        self._answering: dict[int, _Call] = {}  # by the descriptor of its connection
        self._connections = OpenConnections(max_connections, self._is_answering)
        self._server = AgeingServer(
            self._handle_or_report,
            age_seconds,
            access_log=None,
            logger=_silent,
            handler_cancellation=True,
            auto_decompress=False,
        )

    def start(self, address: Address, tls: ssl.SSLContext | None) -> Address:
        self._listener = Listener(self._server, self._connections, tls)
        try:
            return self._listener.start(address)
        except OSError as error:
            raise address.cannot_listen(error) from None

    async def stop(self, seconds: float) -> None:
        """Refuse new calls, and close once the running ones' answers have reached their clients."""
        self._draining = True
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._until_delivered()
        self._listener.close()
        for connection in self._server.connections:
            connection.force_close()
        await self._server.shutdown(1)

    async def _until_delivered(self) -> None:
        """It takes two looks, since a socket may be empty just before asyncio fills it again."""
        quiet_looks = 0
        while quiet_looks < 2:
            await asyncio.sleep(_POLL_SECONDS)
            quiet_looks += 1
            if self._server.has_requests or self._connections.any_busy():
                quiet_looks = 0

    def _is_answering(self, connection: socket.socket) -> bool:
        return connection.fileno() in self._answering or undelivered_bytes(connection) > 0

    async def _handle_or_report(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            return await self._handle(request)
        except Exception as error:
            log_unexpected(error)
            raise  # aiohttp answers 500, or hangs up if the response has begun

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        origin = request.headers.get("Origin")
        headers = {"Cache-Control": "no-store", "Vary": "Origin"}
        if self._origins and origin and origin not in self._origins:
            return web.Response(status=403, text="this site is not admitted\n", headers=headers)
        headers["Access-Control-Allow-Origin"] = origin if self._origins and origin else "*"
        if (method := request.path.removeprefix(f"/{wire.SERVICE}/")) not in self._handlers:
            return web.Response(status=404, text=f"this is {wire.SERVICE}\n", headers=headers)
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=headers | _PREFLIGHT)
        if request.method != "POST":
            return web.Response(status=405, headers=headers | {"Allow": "POST, OPTIONS"})
        kinds = [f"application/{'connect+' * (method != 'Describe')}{c}" for c in ("proto", "json")]
        if request.content_type not in kinds:
            return web.Response(status=415, headers=headers | {"Accept-Post": ", ".join(kinds)})
        call, message, read = _Call(request, method, headers), None, False
        self._connections.mark_used(call.descriptor)
        try:
            async with asyncio.timeout(_seconds_allowed(request)):
                body, read = await self._read(call), True
                message = await self._answer(call, body)
        except _RefusedError as refusal:
            call.code, call.details = refusal.args
        except MalformedError as error:
            call.code, call.details = StatusCode.INVALID_ARGUMENT, str(error)
        except OverloadedError:
            call.code, call.details = StatusCode.RESOURCE_EXHAUSTED, "the queue is full; back off"
        except TimeoutError:
            call.code, call.details = StatusCode.DEADLINE_EXCEEDED, "the deadline has passed"
        except ConnectionError:
            return call.response
        if not read:  # else the handler has counted it
            self._service.metrics.calls(method, call.code).inc()
        return await self._finish(call, message)

    async def _answer(self, call: _Call, body: bytes) -> bytes | None:
        self._answering[call.descriptor] = call
        try:
            message: bytes | None = await self._handlers[call.method](body, call)
            return message
        finally:
            if self._answering.get(call.descriptor) is call:  # else the descriptor was reused
                del self._answering[call.descriptor]

    async def _finish(self, call: _Call, message: bytes | None) -> web.StreamResponse:
        transport, response = call.request.transport, call.response
        if transport and call.code != StatusCode.OK and transport.get_write_buffer_size():
            transport.abort()  # it is not reading, and waiting for it would keep the buffer
            return response
        with suppress(ConnectionError):
            response = await call.finish(message)
        if self._draining and call.code != StatusCode.OK:  # `stop` watches an answer's socket
            response.force_close()
        return response

    async def _read(self, call: _Call) -> bytes:
        """The request's length is checked, and has room in the queue, before any of it is read."""
        request, size = call.request, call.request.content_length
        if self._draining:
            raise _RefusedError(StatusCode.UNAVAILABLE, STOPPING)
        for name in "Content-Encoding", "Connect-Content-Encoding":
            if request.headers.get(name, "identity") != "identity":
                raise _RefusedError(StatusCode.UNIMPLEMENTED, "requests must not be compressed")
        if not call.streams:
            _invite_body(request)
            return b""  # a DescribeRequest has no fields, and must never wait for the queue
        most = _MAX_JSON_BYTES if call.in_json else wire.MAX_REQUEST_BYTES
        if size and size > most + _ENVELOPE.size:
            raise _too_large(most)
        _invite_body(request)
        admission = self._service.admission
        try:
            async with admission.ticket(call.peer()) as ticket:
                flags, size = _ENVELOPE.unpack(await ticket.wait(request.content.readexactly(5)))
                if flags:
                    raise MalformedError("the request's flags must be zero")
                if size > most:
                    raise _too_large(most)
                admission.reserve(ticket, 2 * size)
                body = await ticket.wait(request.content.readexactly(size))
                if await ticket.wait(request.content.read(1)):
                    raise MalformedError("the request must be one envelope, with nothing after it")
        except (HttpProcessingError, web.RequestPayloadError):
            raise MalformedError("the request's body is not valid HTTP") from None
        except asyncio.IncompleteReadError:
            raise MalformedError("the request is cut short") from None
        return wire.request_from_json(call.method, body) if call.in_json else body


def _invite_body(request: web.BaseRequest) -> None:
    """Answer `Expect: 100-continue`, with which curl holds back a large body for a second."""
    is_waiting = request.headers.get("Expect", "").lower() == "100-continue"
    if is_waiting and request.version >= HttpVersion11 and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")


def _too_large(most: int) -> _RefusedError:
    return _RefusedError(StatusCode.RESOURCE_EXHAUSTED, f"the request is larger than max, {most}")


def _seconds_allowed(request: web.BaseRequest) -> float | None:
    if (text := request.headers.get("Connect-Timeout-Ms")) is None:
        return None
    if not (text.isascii() and text.isdigit() and len(text) <= 10):
        raise MalformedError("Connect-Timeout-Ms must be a number of at most 10 digits")
    return int(text) / 1000
