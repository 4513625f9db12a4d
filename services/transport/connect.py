"""One call in the Connect protocol: reading its request, and writing its response.

A streaming call wraps each message in an envelope, and ends with one that holds its status.
Describe is not streamed: its body is the bare message, and an error has an HTTP status.
"""

import asyncio
import json
import struct

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError
from grpc import StatusCode

from pcbr.core.errors import MalformedError
from pcbr.core.formats import wire
from pcbr.services.scheduling.admission import Admission
from pcbr.services.transport.sockets import peer_name

_ENVELOPE = struct.Struct(">BI")  # flags, and the length of the message
_END_OF_STREAM = 2
_MAX_JSON_BYTES = 1 << 20  # it is parsed on the loop, and far more slowly than protobuf
_HTTP_STATUS = {
    StatusCode.UNKNOWN: 500,
    StatusCode.INVALID_ARGUMENT: 400,
    StatusCode.NOT_FOUND: 404,
    StatusCode.RESOURCE_EXHAUSTED: 429,
    StatusCode.UNIMPLEMENTED: 501,
    StatusCode.UNAVAILABLE: 503,
    StatusCode.DEADLINE_EXCEEDED: 504,
}


class RefusedError(Exception):
    """A call is refused, with this status, before its handler runs."""

    def __init__(self, code: StatusCode, details: str) -> None:
        super().__init__(code, details)
        self.code = code
        self.details = details


def _is_streaming(method: str) -> bool:
    return method != "Describe"


def content_types(method: str) -> list[str]:
    """The content types in which a method may be called."""
    if _is_streaming(method):
        return ["application/connect+proto", "application/connect+json"]
    return ["application/proto", "application/json"]


class ConnectCall:
    """One call on the web port. The service's handlers use it in place of gRPC's context."""

    def __init__(self, request: web.BaseRequest, method: str, headers: dict[str, str]) -> None:
        self.request = request
        self.method = method
        self.code = StatusCode.OK
        self.response = web.StreamResponse(headers=headers | {"Content-Type": request.content_type})
        self._details = ""
        self._headers = headers
        self._is_json = request.content_type.endswith("json")

        # Neither the address nor the socket is known if the client has left already.
        address = request.get_extra_info("peername") or ("0.0.0.0", 0)
        self._peer = peer_name(address[0], address[1])
        connection = request.get_extra_info("socket")
        self.descriptor: int = connection.fileno() if connection else -1

    def peer(self) -> str:
        return self._peer

    def set_code(self, code: StatusCode) -> None:
        self.code = code

    def set_details(self, details: str) -> None:
        self._details = details

    def fail(self, code: StatusCode, details: str) -> None:
        self.set_code(code)
        self.set_details(details)

    def seconds_allowed(self) -> float | None:
        """The time limit that the client set, if it set one."""
        text = self.request.headers.get("Connect-Timeout-Ms")
        if text is None:
            return None
        if not (text.isascii() and text.isdigit() and len(text) <= 10):
            raise MalformedError("Connect-Timeout-Ms must be a number of at most 10 digits")
        return int(text) / 1000

    async def read_request(self, admission: Admission) -> bytes:
        """Read the request, and return it as protobuf.

        Its length is checked, and has room in the queue, before any of it is read.
        """
        for name in "Content-Encoding", "Connect-Content-Encoding":
            if self.request.headers.get(name, "identity") != "identity":
                raise RefusedError(StatusCode.UNIMPLEMENTED, "requests must not be compressed")
        if not _is_streaming(self.method):
            self._invite_body()
            return b""  # a DescribeRequest has no fields, and must never wait for the queue

        max_bytes = _MAX_JSON_BYTES if self._is_json else wire.MAX_REQUEST_BYTES
        declared_bytes = self.request.content_length or 0
        if declared_bytes > max_bytes + _ENVELOPE.size:
            raise _too_large(max_bytes)
        self._invite_body()
        try:
            message = await self._read_envelope(admission, max_bytes)
        except (HttpProcessingError, web.RequestPayloadError):
            raise MalformedError("the request's body is not valid HTTP") from None
        except asyncio.IncompleteReadError:
            raise MalformedError("the request is cut short") from None
        if self._is_json:
            return wire.request_from_json(self.method, message)
        return message

    def _invite_body(self) -> None:
        """Answer `Expect: 100-continue`, with which curl holds back a large body for a second."""
        request = self.request
        is_waiting = request.headers.get("Expect", "").lower() == "100-continue"
        if is_waiting and request.version >= HttpVersion11 and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    async def _read_envelope(self, admission: Admission, max_bytes: int) -> bytes:
        body = self.request.content
        async with admission.ticket(self._peer) as ticket:
            prefix = await ticket.wait(body.readexactly(_ENVELOPE.size))
            flags, size = _ENVELOPE.unpack(prefix)
            if flags:
                raise MalformedError("the request's flags must be zero")
            if size > max_bytes:
                raise _too_large(max_bytes)
            admission.reserve(ticket, 2 * size)
            message = await ticket.wait(body.readexactly(size))
            surplus = await ticket.wait(body.read(1))
            if surplus:
                raise MalformedError("the request must be one envelope, with nothing after it")
        return message

    async def send_initial_metadata(self, metadata: object) -> None:
        await self.response.prepare(self.request)

    async def write(self, message: bytes) -> None:
        message = self._encoded(message)
        await self.response.prepare(self.request)
        await self.response.write(_ENVELOPE.pack(0, len(message)) + message)

    async def finish(self, message: bytes | None) -> web.StreamResponse:
        """End the response with the call's status. `message` is what the handler returned."""
        failed = self.code != StatusCode.OK
        error = {"code": self.code.name.lower(), "message": self._details}
        if _is_streaming(self.method):
            status = {"error": error} if failed else {}
            end = json.dumps(status).encode()
            await self.response.prepare(self.request)
            await self.response.write_eof(_ENVELOPE.pack(_END_OF_STREAM, len(end)) + end)
            return self.response
        if failed:
            return web.json_response(error, status=_HTTP_STATUS[self.code], headers=self._headers)
        return web.Response(body=self._encoded(message or b""), headers=self.response.headers)

    def _encoded(self, message: bytes) -> bytes:
        if self._is_json:
            return wire.response_to_json(self.method, message)
        return message


def _too_large(max_bytes: int) -> RefusedError:
    details = f"the request is larger than max, {max_bytes}"
    return RefusedError(StatusCode.RESOURCE_EXHAUSTED, details)
