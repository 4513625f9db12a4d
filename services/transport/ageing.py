"""An HTTP server whose connections end at an age, as gRPC's do, and so meet new certificates."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class AgeingServer(web.Server):
    """Closes each connection that grows old: at once if it is idle, and else after its request."""

    def __init__(self, handler: Handler, age_seconds: float, **options: Any) -> None:
        super().__init__(self._serve, **options)
        self._handle = handler
        self._age_seconds = age_seconds
        self._young: dict[object, asyncio.TimerHandle] = {}  # each with the timer that ends it
        self._busy: set[object] = set()

    def connection_made(self, handler: Any, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        loop = asyncio.get_running_loop()
        self._young[handler] = loop.call_later(self._age_seconds, self._expire, handler, transport)

    def connection_lost(self, handler: Any, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        timer = self._young.pop(handler, None)
        if timer:
            timer.cancel()

    @property
    def has_requests(self) -> bool:
        return bool(self._busy)

    def _expire(self, handler: object, transport: asyncio.Transport) -> None:
        del self._young[handler]
        if handler not in self._busy:
            transport.close()

    async def _serve(self, request: web.BaseRequest) -> web.StreamResponse:
        self._busy.add(request.protocol)
        try:
            response = await self._handle(request)
        finally:
            self._busy.discard(request.protocol)
        if request.protocol not in self._young:
            response.force_close()
        return response
