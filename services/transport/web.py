"""The web port, which serves browsers in the Connect protocol through the handlers of gRPC."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from aiohttp import web
from grpc import StatusCode

from pcbr.core.errors import MalformedError
from pcbr.core.formats import wire
from pcbr.core.text import Address
from pcbr.services.faults import log_unexpected
from pcbr.services.scheduling.admission import OverloadedError
from pcbr.services.service import QUEUE_IS_FULL, Service
from pcbr.services.transport.ageing import AgeingServer
from pcbr.services.transport.connect import ConnectCall, RefusedError, content_types
from pcbr.services.transport.connections import OpenConnections
from pcbr.services.transport.draining import STOPPING
from pcbr.services.transport.listener import Listener
from pcbr.services.transport.sockets import undelivered_bytes

_POLL_SECONDS = 0.05
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "POST",
    "Access-Control-Allow-Headers": "Content-Type, Connect-Protocol-Version, Connect-Timeout-Ms, "
    "X-User-Agent",
    "Access-Control-Max-Age": "7200",
}

_silent = logging.Logger("aiohttp", logging.CRITICAL)  # its errors quote the request


class WebPort:
    """The HTTP server for browsers.

    `origins` are the sites whose web pages may call it. If it is empty then all may, since the
    port uses no cookies.
    """

    def __init__(
        self, service: Service, origins: Collection[str], age_seconds: float, max_connections: int
    ) -> None:
        self._service = service
        self._origins = origins
        self._handlers: dict[str, Callable[[bytes, Any], Any]] = dict(service.methods())
        self._draining = False
        self._answering: dict[int, ConnectCall] = {}  # by the descriptor of its connection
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
        """Wait until no request is running and every socket is empty.

        That must hold twice in a row, as a socket may be empty just before asyncio fills it again.
        """
        quiet_checks = 0
        while quiet_checks < 2:
            await asyncio.sleep(_POLL_SECONDS)
            if self._server.has_requests or self._connections.any_busy():
                quiet_checks = 0
            else:
                quiet_checks += 1

    def _is_answering(self, connection: socket.socket) -> bool:
        return connection.fileno() in self._answering or undelivered_bytes(connection) > 0

    async def _handle_or_report(self, request: web.BaseRequest) -> web.StreamResponse:
        try:
            return await self._handle(request)
        except Exception as error:
            log_unexpected(error)
            raise  # aiohttp answers 500, or hangs up if the response has begun

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        """Serve a request if it is a call from an admitted site, and else reply in plain HTTP."""
        headers = {"Cache-Control": "no-store", "Vary": "Origin"}
        allowed_origin = self._allowed_origin(request)
        if allowed_origin is None:
            return web.Response(status=403, text="this site is not admitted\n", headers=headers)
        headers["Access-Control-Allow-Origin"] = allowed_origin

        method = request.path.removeprefix(f"/{wire.SERVICE}/")
        if method not in self._handlers:
            return web.Response(status=404, text=f"this is {wire.SERVICE}\n", headers=headers)
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=headers | _PREFLIGHT)
        if request.method != "POST":
            return web.Response(status=405, headers=headers | {"Allow": "POST, OPTIONS"})
        accepted = content_types(method)
        if request.content_type not in accepted:
            return web.Response(status=415, headers=headers | {"Accept-Post": ", ".join(accepted)})
        return await self._serve_call(ConnectCall(request, method, headers))

    def _allowed_origin(self, request: web.BaseRequest) -> str | None:
        """The value for Access-Control-Allow-Origin, or None if the site is not admitted."""
        origin = request.headers.get("Origin")
        if not self._origins or not origin:
            return "*"
        if origin in self._origins:
            return origin
        return None

    async def _serve_call(self, call: ConnectCall) -> web.StreamResponse:
        """Read a call's request, run its handler, and end it with a status."""
        self._connections.mark_used(call.descriptor)
        message = None
        reached_handler = False
        try:
            async with asyncio.timeout(call.seconds_allowed()):
                if self._draining:
                    raise RefusedError(StatusCode.UNAVAILABLE, STOPPING)
                body = await call.read_request(self._service.admission)
                reached_handler = True
                message = await self._answer(call, body)
        except RefusedError as refusal:
            call.fail(refusal.code, refusal.details)
        except MalformedError as error:
            call.fail(StatusCode.INVALID_ARGUMENT, str(error))
        except OverloadedError:
            call.fail(StatusCode.RESOURCE_EXHAUSTED, QUEUE_IS_FULL)
        except TimeoutError:
            call.fail(StatusCode.DEADLINE_EXCEEDED, "the deadline has passed")
        except ConnectionError:
            return call.response
        if not reached_handler:  # a handler counts its own calls
            self._service.metrics.count_call(call.method, call.code)
        return await self._finish(call, message)

    async def _answer(self, call: ConnectCall, body: bytes) -> bytes | None:
        """Run a call's handler. Meanwhile no new connection may replace the call's own."""
        self._answering[call.descriptor] = call
        try:
            message: bytes | None = await self._handlers[call.method](body, call)
            return message
        finally:
            if self._answering.get(call.descriptor) is call:  # else the descriptor was reused
                del self._answering[call.descriptor]

    async def _finish(self, call: ConnectCall, message: bytes | None) -> web.StreamResponse:
        transport = call.request.transport
        response = call.response
        failed = call.code != StatusCode.OK
        if failed and transport and transport.get_write_buffer_size():
            # The client is not reading, and waiting for it would keep the buffer in memory.
            transport.abort()
            return response
        with suppress(ConnectionError):
            response = await call.finish(message)
        if failed and self._draining:
            # After a successful call the connection stays, so that `stop` can watch its socket.
            response.force_close()
        return response
