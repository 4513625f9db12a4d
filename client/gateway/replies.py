"""The gateway's replies to requests that it has admitted.

What is retrieved follows from the request alone. Whether the name exists changes only the reply.
"""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import closing

from aiohttp import web

from pcbr.client import FileInfo, NoSuchFileError, PcbrError
from pcbr.client.gateway import bodies, declarations, http_rules, pages
from pcbr.client.gateway.view import HOME_PAGE, ICON, View
from pcbr.core.errors import NotAFileError, WithdrawnError
from pcbr.core.formats.index import FolderInfo, name_to_text

log = logging.getLogger("pcbr.gateway")


def refusal(status: int, text: str, headers: dict[str, str]) -> web.Response:
    return web.Response(status=status, text=f"{text}\n", headers=headers)


class Reply:
    """The reply to one GET or HEAD of a path, which is given without its first slash."""

    def __init__(
        self, request: web.BaseRequest, view: View, path: bytes, headers: dict[str, str]
    ) -> None:
        self._request = request
        self._view = view
        self._path = path
        self._headers = headers
        self._etag = view.etag(path)
        self._precondition_status = _precondition_status(request, self._etag)

    async def send(self) -> web.StreamResponse:
        if self._path == ICON and self._view.lacks_icon:
            # Browsers ask for it unbidden, and its stand-in could be as long as a film.
            return self._not_found()
        try:
            if not self._path or self._path.endswith(b"/"):
                return await self._send_folder()
            return await self._send_file(self._path)
        except NotAFileError as error:
            return self._point_to_folder(error.folder)
        except NoSuchFileError:
            return self._not_found()
        except PcbrError as error:
            return self._failure(error)

    async def _send_folder(self) -> web.StreamResponse:
        """The folder's index.html, or else its listing."""
        may_list = self._view.may_list(self._path)
        if may_list:
            await asyncio.to_thread(self._view.client.files)  # this downloads the index
        try:
            return await self._send_file(self._path + HOME_PAGE)
        except NoSuchFileError:
            if not may_list:
                return self._not_found()
        return await self._send_listing()

    async def _send_listing(self) -> web.Response:
        children = await asyncio.to_thread(self._view.client.children, self._path)
        headers = self._headers | {"ETag": self._etag}
        if self._precondition_status:
            return web.Response(status=self._precondition_status, headers=headers)
        html = await asyncio.to_thread(pages.listing, name_to_text(self._path), children)
        return web.Response(text=html, content_type="text/html", headers=headers)

    async def _send_file(self, name: bytes) -> web.StreamResponse:
        ranges = None
        parts = []
        if self._request.method == "GET" and not self._precondition_status:
            ranges = http_rules.requested_ranges(self._request.headers, self._etag)
            parts = [slice(None)] if ranges is None else ranges
        stream = await asyncio.to_thread(self._view.windows.stream_many, name, parts)
        with closing(stream):  # a hang-up cancels this task, and closing ends its retrievals
            # This raises if the retrieval fails or the name is no file, before any header is sent.
            first_piece = await _next_piece(stream)
            assert stream.file
            return await self._respond(stream.file, ranges, first_piece, stream)

    async def _respond(
        self, file: FileInfo, ranges: list[slice] | None, piece: bytes, rest: Iterator[bytes]
    ) -> web.StreamResponse:
        headers = self._headers | {"ETag": self._etag, "Accept-Ranges": "bytes"}
        if self._precondition_status:
            return web.Response(status=self._precondition_status, headers=headers)
        content_type = pages.content_type(file.name)
        body = bodies.lay_out(ranges, file.size, content_type)
        headers |= body.headers
        media_type = content_type.partition(";")[0]
        sends_whole_file = self._request.method == "GET" and body.status == 200
        if sends_whole_file and media_type.startswith("text/"):
            # All of the file is being retrieved anyway, so looking at its start adds nothing.
            while len(piece) < min(file.size, declarations.START_BYTES):
                piece += await _next_piece(rest)
            start = piece[: declarations.START_BYTES]
            headers |= declarations.declared_headers(media_type, start, pages.link(file))
        response = web.StreamResponse(status=body.status, headers=headers)
        response.content_length = body.size
        try:
            await response.prepare(self._request)
            if self._request.method == "GET":
                await _write_body(response, body, piece, rest)
            await response.write_eof()
        except PcbrError as error:
            _log_failure(error)
            response.force_close()  # short of its Content-Length, so no client takes it for whole
        except ConnectionError:
            pass  # players hang up whenever they seek
        return response

    def _point_to_folder(self, folder: str) -> web.Response:
        """A redirect, unless following it would download the index: browsers follow unasked."""
        link = pages.link(FolderInfo(folder, 0, 0))
        if self._view.listings and not self._view.client.has_index:
            return refusal(404, f"that is a folder; {link} lists it", self._headers)
        return web.Response(status=301, headers=self._headers | {"Location": link})

    def _not_found(self) -> web.Response:
        lister = "/" if self._view.may_list(b"") else "`pcbr ls`"
        return refusal(404, f"the dataset has no such file; {lister} lists them", self._headers)

    def _failure(self, error: PcbrError) -> web.Response:
        return refusal(502, _log_failure(error), self._headers)


async def _write_body(
    response: web.StreamResponse, body: bodies.Body, piece: bytes, rest: Iterator[bytes]
) -> None:
    """Write the parts, whose bytes are `piece` and then those of `rest`."""
    for part in body.parts:
        await response.write(part.head)
        bytes_left = part.size
        while bytes_left:
            piece = piece or await _next_piece(rest)
            await response.write(piece)
            bytes_left -= len(piece)
            piece = b""
    await response.write(body.tail)


async def _next_piece(stream: Iterator[bytes]) -> bytes:
    """The stream's next bytes, which are empty only at its end."""
    return await asyncio.to_thread(next, filter(None, stream), b"")


def _precondition_status(request: web.BaseRequest, etag: str) -> int | None:
    conditions = {
        name: ",".join(request.headers.getall(name))  # repeated lines are one list
        for name in ("If-Match", "If-None-Match")
        if name in request.headers
    }
    return http_rules.precondition_status(conditions, etag)


def _log_failure(error: PcbrError) -> str:
    """Log why a retrieval failed, and return the same text."""
    text = str(error)
    if isinstance(error, WithdrawnError):
        text = error.advising("restart the gateway, or send it SIGHUP,")
    log.error("%s", text)
    return text
