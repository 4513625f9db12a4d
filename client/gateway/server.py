"""A local HTTP server for a dataset's files.

It sees what the user reads. So it keeps no log of requests, lets no browser store a reply, and
answers only this machine's own programs and pages.
"""

import asyncio
import logging
import signal
import sys
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import unquote_to_bytes

from aiohttp import web

from pcbr.client import Client, PcbrError
from pcbr.client.gateway import http_rules
from pcbr.client.gateway.replies import Reply, refusal
from pcbr.client.gateway.view import View
from pcbr.core.formats.index import name_to_bytes
from pcbr.core.text import Address

_READS_AT_ONCE = 64
_HEADERS = {
    # A dataset's page may show its own images and videos, but runs no script and calls nobody.
    # A click may follow a link into another tab, or out of a frame.
    "Content-Security-Policy": "sandbox allow-same-origin allow-downloads "
    "allow-popups allow-top-navigation-by-user-activation; "
    "default-src 'self' data:; style-src 'self' 'unsafe-inline'; script-src 'none'",
    "X-Content-Type-Options": "nosniff",
    "X-DNS-Prefetch-Control": "off",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}

log = logging.getLogger("pcbr.gateway")
_silent = logging.Logger("aiohttp", logging.CRITICAL)  # its errors quote the request


class Gateway:
    def __init__(self, client: Client, allowed_origins: Collection[str], listings: bool) -> None:
        self._client = client
        self._allowed = allowed_origins
        self._view = View(client, listings)

    def run(self, address: Address, ready: Callable[[Address], object]) -> None:
        """Serve until SIGTERM or SIGINT. SIGHUP moves to the newest version of the dataset."""
        asyncio.run(self._run(address, ready))

    async def _run(self, address: Address, ready: Callable[[Address], object]) -> None:
        stop = asyncio.Event()
        loop = asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(_READS_AT_ONCE, "pcbr-gateway"))
        if sys.platform != "win32":  # there, Ctrl-C cancels this task instead
            loop.add_signal_handler(signal.SIGHUP, loop.run_in_executor, None, self._refresh)
            for number in signal.SIGTERM, signal.SIGINT:
                loop.add_signal_handler(number, stop.set)
        server = web.Server(
            self._handle, access_log=None, logger=_silent, handler_cancellation=True
        )
        runner = web.ServerRunner(server, shutdown_timeout=1)
        await runner.setup()
        try:
            await web.TCPSite(runner, address.host, address.port).start()
        except OSError as error:
            raise address.cannot_listen(error) from None
        ready(Address(address.host, runner.addresses[0][1]))
        try:
            await stop.wait()
        finally:
            await runner.cleanup()
            self._client.close()  # which ends the retrievals that threads still wait for

    def _refresh(self) -> None:
        try:
            self._client.refresh()
            view = View(self._client, self._view.listings)
            self._view = view
            log.info("serving dataset %s (%d files)", view.client.info.id, view.file_count)
        except PcbrError as error:
            log.error("not refreshed: %s", error)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        headers = dict(_HEADERS)
        if not http_rules.is_local_host(request.headers.get("Host", "")):
            return refusal(403, "use localhost or a loopback address as the host", headers)
        if http_rules.is_foreign(request.headers):
            origin = http_rules.allowed_origin(request.headers, self._allowed)
            if not origin:
                return refusal(403, "another site asked; admit it with --allow-origin", headers)
            headers["Access-Control-Allow-Origin"] = origin
            headers["Access-Control-Allow-Headers"] = "*"
            headers["Access-Control-Expose-Headers"] = "*"
        if request.method not in ("GET", "HEAD"):
            headers["Allow"] = "GET, HEAD, OPTIONS"
            return web.Response(status=204 if request.method == "OPTIONS" else 405, headers=headers)

        path = unquote_to_bytes(name_to_bytes(request.rel_url.raw_path))
        return await Reply(request, self._view, path.removeprefix(b"/"), headers).send()
