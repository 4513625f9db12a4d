"""Stops the gRPC port without cutting off an answer.

A call is over for gRPC once its answer is in the socket, megabytes short of a slow client. If the
server is shutting down by then, gRPC closes the socket, and the client's next frame resets it.
So the shutdown begins only after the last call. gRPC then sends a ping behind the answers, and
closes each connection when the reply shows that all of them have arrived.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from pcbr.core.formats import wire
from pcbr.services.transport.delivery import Deliveries
from pcbr.services.transport.sockets import carried_bytes

STOPPING = "the server is stopping"

Handler = Callable[[object, Any], Awaitable[Any]]

_POLL_SECONDS = 0.05
_LOOK_SECONDS = 0.5  # between looks at all sockets


class Drain:
    """Keeps track of the running gRPC calls, so that `stop` can let them finish."""

    def __init__(self, deliveries: Deliveries) -> None:
        self._deliveries = deliveries
        self._refusing = False
        self._shutting_down = False
        self._running = 0
        self._interrupters: set[asyncio.Timeout] = set()

    def follow(self, method: str, handler: Handler) -> Handler:
        """Wrap a method's handler. Our own calls are waited for, and all others are ended."""
        if method.startswith(f"/{wire.SERVICE}/"):
            return self._awaited_on_stop(handler)
        return self._interrupted_on_stop(handler)

    async def stop(self, server: grpc.aio.Server, seconds: float) -> None:
        """Refuse new calls, and shut down when the running ones are over or `seconds` are up."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        self._refusing = True
        while self._running and loop.time() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
        self._shutting_down = True
        for interrupter in self._interrupters:
            interrupter.reschedule(0)
        grace_seconds = max(deadline - loop.time(), _POLL_SECONDS)
        await self._shut_down(server, grace_seconds)

    async def _shut_down(self, server: grpc.aio.Server, grace_seconds: float) -> None:
        """Stop gRPC, and wait only for the connections that have made calls."""
        stopping = asyncio.create_task(server.stop(grace_seconds))
        while not stopping.done():
            await asyncio.wait([stopping], timeout=_LOOK_SECONDS)
            peers = await asyncio.to_thread(carried_bytes)
            if peers and not any(map(self._deliveries.has_called, peers)):
                await server.stop(0)  # these are owed nothing, and might never reply to the ping
                break
        await stopping

    def _awaited_on_stop(self, handler: Handler) -> Handler:
        async def handle(requests: object, context: Any) -> Any:
            if self._refusing:
                await context.abort(grpc.StatusCode.UNAVAILABLE, STOPPING)
            self._running += 1
            try:
                async with self._deliveries.call(context.peer()):
                    return await handler(requests, context)
            finally:
                self._running -= 1

        return handle

    def _interrupted_on_stop(self, handler: Handler) -> Handler:
        """Wrap a handler of health or reflection, whose streams never finish by themselves."""

        async def handle(requests: object, context: Any) -> Any:
            if self._shutting_down:
                await context.abort(grpc.StatusCode.UNAVAILABLE, STOPPING)
            try:
                async with asyncio.timeout(None) as interrupter:
                    self._interrupters.add(interrupter)
                    return await handler(requests, context)
            except TimeoutError:
                await context.abort(grpc.StatusCode.UNAVAILABLE, STOPPING)
            finally:
                self._interrupters.discard(interrupter)

        return handle
