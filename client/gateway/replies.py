"""The gateway's replies to requests that it has admitted."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, closing, suppress
from secrets import token_hex

from aiohttp import web

from pcbr.client import Client, FileInfo, PcbrError, UsageError, Windows
from pcbr.client.gateway import http_rules, pages
from pcbr.core.errors import WithdrawnError
from pcbr.core.formats import spelling
from pcbr.core.formats.index import name_to_text
from pcbr.core.formats.manifest import file_tag

NO_SUCH_FILE = "the dataset has no such file; / lists them"

log = logging.getLogger("pcbr.gateway")


class View:
    """One version of the dataset, which a request keeps to its end."""

    def __init__(self, client: Client) -> None:
        self.client = client.snapshot()
        self.windows: Windows = self.client.windows()
        self.files = sum(self.client.size_classes().values())

    def etag(self, name: str) -> str:
        return f'"{file_tag(self.client.info.id, name)}"'


def refusal(status: int, text: str, headers: dict[str, str]) -> web.Response:
    return web.Response(status=status, text=f"{text}\n", headers=headers)


def failure(error: PcbrError, headers: dict[str, str]) -> web.Response:
    remedy = "restart the gateway, or send it SIGHUP,"
    text = error.advising(remedy) if isinstance(error, WithdrawnError) else str(error)
    log.error("%s", text)
    return refusal(502, text, headers)


async def send_listing(
    request: web.BaseRequest, view: View, name: bytes, headers: dict[str, str]
) -> web.StreamResponse:
    """The index comes first, so that no look-up's result decides on its download."""
    children = await asyncio.to_thread(lambda: list(view.client.children(name)))
    for child in children:
        if isinstance(child, FileInfo) and child.name.rpartition("/")[2] == "index.html":
            return await _send_file(request, view, child, headers)
    folder = name_to_text(name)
    headers["ETag"] = view.etag(folder)
    if status := _precondition_status(request, headers["ETag"]):
        return web.Response(status=status, headers=headers)
    html = await asyncio.to_thread(pages.listing, folder, children)
    return web.Response(text=html, content_type="text/html", headers=headers)


def _precondition_status(request: web.BaseRequest, etag: str) -> int | None:
    """Repeated lines are one list."""
    names = (name for name in ("If-Match", "If-None-Match") if name in request.headers)
    joined = {name: ",".join(request.headers.getall(name)) for name in names}
    return http_rules.precondition_status(joined, etag)


async def send_entry(
    request: web.BaseRequest, view: View, name: bytes, headers: dict[str, str]
) -> web.StreamResponse:
    """What is no file costs what an empty one would. A listing needs a request of its own."""
    (found,) = await asyncio.to_thread(view.client.stat_many, [name])
    if isinstance(found, FileInfo):
        return await _send_file(request, view, found, headers)
    stand_in = spelling.stand_in(name)
    etag = view.etag(stand_in.name)
    if request.method == "GET" and not _precondition_status(request, etag):
        ranges = http_rules.requested_ranges(request.headers, etag)
        await _fetch_in_vain(view.windows, stand_in, [slice(None)] if ranges is None else ranges)
    if isinstance(found, UsageError):
        return refusal(404, NO_SUCH_FILE, headers)
    if not view.client.has_index:  # a redirect is followed unasked, and would bring the index
        return refusal(404, f"that is a folder; {pages.link(found)} lists it", headers)
    return web.Response(status=301, headers=headers | {"Location": pages.link(found)})


async def _fetch_in_vain(windows: Windows, file: FileInfo, ranges: Sequence[slice]) -> None:
    """Silence would give away that there is nothing to fetch."""
    with suppress(PcbrError):
        for part in ranges:
            async for _ in _pieces(windows, file, part):
                pass


async def _send_file(
    request: web.BaseRequest, view: View, file: FileInfo, headers: dict[str, str]
) -> web.StreamResponse:
    windows, etag = view.windows, view.etag(file.name)
    headers |= {"ETag": etag, "Accept-Ranges": "bytes"}
    if status := _precondition_status(request, etag):
        return web.Response(status=status, headers=headers)
    is_get, kind = request.method == "GET", pages.content_type(file.name)
    ranges = http_rules.requested_ranges(request.headers, etag) if is_get else None
    if ranges is not None and not any(range(file.size)[part] for part in ranges):
        await _fetch_in_vain(windows, file, ranges)
        if any(part.start < 0 for part in ranges):  # a suffix of nothing, which no 206 can describe
            return web.Response(headers=headers | {"Content-Type": kind})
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
        failed = failure(error, headers)
        if not response.prepared:
            return failed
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
