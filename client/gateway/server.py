"""A local HTTP server for a dataset's files.

It sees what the user reads. So it keeps no log of requests, lets no browser store a reply, and
answers only this machine's own programs and pages.
"""

import asyncio
import logging
import signal
import sys
from collections.abc import AsyncGenerator, Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, closing, suppress
from secrets import token_hex
from urllib.parse import quote, unquote_to_bytes

from aiohttp import web

from pcbr.client import Client, FileInfo, NoSuchFileError, PcbrError, UsageError, Windows
from pcbr.client.gateway import http_rules, pages
from pcbr.core.formats.index import name_to_bytes, name_to_text
from pcbr.core.formats.manifest import file_tag
from pcbr.core.text import Address

_READS_AT_ONCE = 64
_NO_SUCH_FILE = "the dataset has no such file; / lists them"
_HEADERS = {
    # A dataset's page may show its own images and videos, but runs no script and calls nobody.
    "Content-Security-Policy": "sandbox allow-same-origin allow-downloads; "
    "default-src 'self' data:; style-src 'self' 'unsafe-inline'; script-src 'none'",
    "X-Content-Type-Options": "nosniff",
    "X-DNS-Prefetch-Control": "off",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}

log = logging.getLogger("pcbr.gateway")
_silent = logging.Logger("aiohttp", logging.CRITICAL)  # its errors quote the request


class _View:
    """One version of the dataset, which a request keeps to its end."""

    def __init__(self, client: Client) -> None:
        self.client = client.snapshot()
        self.windows: Windows = self.client.windows()
        self.files = sum(self.client.size_classes().values())

    def etag(self, file: FileInfo) -> str:
        return f'"{file_tag(self.client.info.id, file.name)}"'


class Gateway:
    def __init__(self, client: Client, allowed_origins: Collection[str]) -> None:
        self._client, self._allowed = client, allowed_origins
        self._view = _View(client)

    def run(self, address: Address, ready: Callable[[Address], object]) -> None:
        """Serve until SIGTERM or SIGINT. SIGHUP moves to the newest version of the dataset."""
        asyncio.run(self._run(address, ready))

    async def _run(self, address: Address, ready: Callable[[Address], object]) -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        loop.set_default_executor(ThreadPoolExecutor(_READS_AT_ONCE, "pcbr-gateway"))
        if sys.platform != "win32":  # there, Ctrl-C cancels this task instead
            loop.add_signal_handler(signal.SIGHUP, loop.run_in_executor, None, self._refresh)
            for number in signal.SIGTERM, signal.SIGINT:
                loop.add_signal_handler(number, stop.set)
        server = web.Server(
            self._handle, access_log=None, logger=_silent, handler_cancellation=True
        )
        await (runner := web.ServerRunner(server, shutdown_timeout=1)).setup()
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
            self._view = view = _View(self._client)
            log.info("serving dataset %s (%d files)", view.client.info.id, view.files)
        except PcbrError as error:
            log.error("not refreshed: %s", error)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        headers = dict(_HEADERS)
        if not http_rules.is_local_host(request.headers.get("Host", "")):
            return _refusal(403, "use localhost or a loopback address as the host", headers)
        if http_rules.is_foreign(request.headers):
            if not (origin := http_rules.allowed_origin(request.headers, self._allowed)):
                return _refusal(403, "another site asked; admit it with --allow-origin", headers)
            headers["Access-Control-Allow-Origin"] = origin
            headers["Access-Control-Allow-Headers"] = headers["Access-Control-Expose-Headers"] = "*"
        if request.method not in ("GET", "HEAD"):
            headers["Allow"] = "GET, HEAD, OPTIONS"
            return web.Response(status=204 if request.method == "OPTIONS" else 405, headers=headers)

        path = unquote_to_bytes(name_to_bytes(request.rel_url.raw_path))
        try:
            send = _send_listing if path.endswith(b"/") else _send_entry
            return await send(request, self._view, path.removeprefix(b"/"), headers)
        except NoSuchFileError:
            return _refusal(404, _NO_SUCH_FILE, headers)
        except PcbrError as error:
            log.error("%s", error)
            return _refusal(502, str(error), headers)


def _refusal(status: int, text: str, headers: dict[str, str]) -> web.Response:
    return web.Response(status=status, text=f"{text}\n", headers=headers)


async def _send_listing(
    request: web.BaseRequest, view: _View, name: bytes, headers: dict[str, str]
) -> web.StreamResponse:
    page = request.query.get("page", "")
    files = await asyncio.to_thread(lambda: list(view.client.files(name)))
    html = pages.index_page(files, int(page[:9]) if page.isdecimal() else 0)
    return web.Response(text=html, content_type="text/html", headers=headers)


async def _send_entry(
    request: web.BaseRequest, view: _View, name: bytes, headers: dict[str, str]
) -> web.StreamResponse:
    """What is no file costs what an empty one would. A listing needs a request of its own."""
    (found,) = await asyncio.to_thread(view.client.stat_many, [name])
    if isinstance(found, FileInfo):
        return await _send_file(request, view, found, headers)
    stand_in = FileInfo(name_to_text(name), 0, 0)
    etag = view.etag(stand_in)
    if request.method == "GET" and not http_rules.precondition_status(request.headers, etag):
        ranges = http_rules.requested_ranges(request.headers, 0, etag)
        await _fetch_in_vain(view.windows, stand_in, [slice(None)] if ranges is None else ranges)
    if isinstance(found, UsageError):
        return _refusal(404, _NO_SUCH_FILE, headers)
    listing = f"/{quote(name_to_bytes(found.name))}/" if found.name else "/"
    return web.Response(status=301, headers=headers | {"Location": listing})


async def _fetch_in_vain(windows: Windows, file: FileInfo, ranges: Sequence[slice]) -> None:
    """Silence would give away that there is nothing to fetch."""
    with suppress(PcbrError):
        for part in ranges:
            async for _ in _pieces(windows, file, part):
                pass


async def _send_file(
    request: web.BaseRequest, view: _View, file: FileInfo, headers: dict[str, str]
) -> web.StreamResponse:
    windows, etag = view.windows, view.etag(file)
    headers |= {"ETag": etag, "Accept-Ranges": "bytes"}
    if status := http_rules.precondition_status(request.headers, etag):
        return web.Response(status=status, headers=headers)
    is_get, kind = request.method == "GET", pages.content_type(file.name)
    ranges = http_rules.requested_ranges(request.headers, file.size, etag) if is_get else None
    if ranges is not None and not any(range(file.size)[part] for part in ranges):
        await _fetch_in_vain(windows, file, ranges)
        return web.Response(status=416, headers=headers | {"Content-Range": f"bytes */{file.size}"})
    body, described = _layout(ranges, file.size, kind)
    response = web.StreamResponse(status=206 if ranges else 200, headers=headers | described)
    response.content_length = sum(
        len(part if isinstance(part, bytes) else range(file.size)[part]) for part in body
    )
    try:
        held = b""  # nothing is sent before the first window is in, so that a failure gets a 502
        for part in body if is_get else []:
            if isinstance(part, bytes):
                held += part
                continue
            async with aclosing(_pieces(windows, file, part)) as pieces:
                async for data in pieces:
                    await response.prepare(request)
                    await response.write(held + data)
                    held = b""
        await response.prepare(request)
        await response.write_eof(held)
    except PcbrError as error:
        log.error("%s", error)
        if not response.prepared:
            return _refusal(502, str(error), headers)
        response.force_close()  # short of its Content-Length, so no client takes it for whole
    except ConnectionError:
        pass  # players hang up whenever they seek
    return response


async def _pieces(windows: Windows, file: FileInfo, part: slice) -> AsyncGenerator[bytes, None]:
    """A hang-up cancels the handler, and closing the stream then ends its retrievals."""
    with closing(windows.stream(file, part.start, part.stop)) as stream:
        while (data := await asyncio.to_thread(next, stream, None)) is not None:
            yield data


def _layout(
    ranges: Sequence[slice] | None, size: int, kind: str
) -> tuple[list[bytes | slice], dict[str, str]]:
    """The body, as literal bytes and slices of the file, and the headers that describe it.

    A range past the end adds no byte, but stays in the body so that it is fetched like the others.
    """

    def position(part: slice) -> str:
        some = range(size)[part]
        return f"bytes {some.start}-{some.stop - 1}/{size}" if some else ""

    if not ranges:
        return [slice(0, None)], {"Content-Type": kind}
    if len(positions := list(filter(None, map(position, ranges)))) == 1:
        return [*ranges], {"Content-Type": kind, "Content-Range": positions[0]}
    boundary = token_hex(16)
    body: list[bytes | slice] = []
    for part in ranges:
        head = f"--{boundary}\r\nContent-Type: {kind}\r\nContent-Range: {position(part)}\r\n\r\n"
        body += [head.encode(), part, b"\r\n"] if position(part) else [part]
    body.append(f"--{boundary}--\r\n".encode())
    return body, {"Content-Type": f"multipart/byteranges; boundary={boundary}"}
