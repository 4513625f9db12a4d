"""One server, as the client sees it. Whatever goes wrong here is a ServerError that names it."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import grpc
import numpy as np

from pcbr.client.network.channel import Channel
from pcbr.client.network.servers import Server
from pcbr.client.network.watchdog import Watchdog
from pcbr.core.errors import MalformedError, ServerError
from pcbr.core.formats import wire
from pcbr.core.formats.manifest import Table
from pcbr.core.geometry import Bytes
from pcbr.core.text import printable

_DESCRIBE_SECONDS = 10  # it needs no pass, so a healthy server answers at once
_TLS_FAILURES = {  # by a sign in gRPC's text
    "certificate has expired": "has a certificate that has expired; tell its operator",
    "CERTIFICATE_VERIFY_FAILED": "has a certificate that is not trusted; give its current one "
    "(--pin) or its authority (--ca)",
    "Hostname Verification": "has a certificate for another name; use that name in the address, "
    "or give it as the server's `name` in a config file",
    "WRONG_VERSION_NUMBER": "does not speak TLS; check the address, or ask its operator",
}


class BusyError(ServerError):
    """The server's queue is full, so a later try may work."""


class GoneError(ServerError):
    """The connection failed or the dataset was withdrawn, so the server must be asked anew."""


class Replica:
    def __init__(self, server: Server, watchdog: Watchdog) -> None:
        self._channel, self._watchdog = Channel(server), watchdog
        self.name = str(self._channel.address)
        self.max_request_bytes, self.max_queries = wire.PIECE_BYTES, 1
        self.was_busy = False

    def close(self) -> None:
        self._channel.close()

    def ask_description(self) -> Callable[[], wire.Description]:
        """Send the request, and return what waits for the reply."""
        self._channel.reload()
        call = self._channel.ask("Describe", b"", min(self._watchdog.timeout, _DESCRIBE_SECONDS))

        def wait() -> wire.Description:
            with self._blame(lambda: False):
                description = wire.decode_description(call.result() or b"")
            self.max_request_bytes = min(description.max_request_bytes, wire.MAX_REQUEST_BYTES)
            self.max_queries = min(description.max_queries, wire.MAX_QUERIES)
            return description

        return wait

    def table(self, dataset_id: str, table: Table) -> memoryview:
        """Memory grows only as bytes arrive, and never past the size in the manifest."""
        call = self._channel.call("GetTable", wire.encode_table_request(dataset_id, table.name))
        content = bytearray()
        pieces = (memoryview(wire.decode_table_piece(response)) for response in call)
        with closing(self._stream(call, pieces)) as stream:
            for piece in stream.pieces:
                content += piece
                if len(content) > table.size:
                    break
        if not table.matches(memoryview(content)):
            raise ServerError(self.name, f"sent {table.name} that do not match the dataset id")
        return memoryview(content).toreadonly()

    def retrieve(self, request: bytes, answer_sizes: Sequence[int]) -> "Stream":
        call = self._channel.call("Retrieve", request)
        return self._stream(call, wire.decode_answers(call, answer_sizes))

    def _stream(self, call: Any, pieces: Iterator[memoryview]) -> "Stream":
        def checked() -> Iterator[memoryview]:
            watch = self._watchdog.watch(call.cancel)
            with self._blame(lambda: watch.expired):
                yield from watch.guard(pieces)

        return Stream(checked(), call.cancel)

    @contextmanager
    def _blame(self, expired: Callable[[], bool]) -> Iterator[None]:
        try:
            yield
        except MalformedError as error:
            raise ServerError(self.name, f"broke the protocol: {error}") from None
        except grpc.RpcError as error:
            code = grpc.StatusCode.DEADLINE_EXCEEDED if expired() else error.code()
            raise self._failure(code, printable((error.details() or "")[:500])) from None

    def _failure(self, code: grpc.StatusCode, details: str) -> ServerError:
        match code:
            case grpc.StatusCode.DEADLINE_EXCEEDED:
                return ServerError(self.name, "did not answer in time; check it, or wait longer")
            case grpc.StatusCode.RESOURCE_EXHAUSTED if "larger than max" not in details:
                self.was_busy = True
                return BusyError(self.name, "is overloaded; try again later")
            case grpc.StatusCode.NOT_FOUND:
                return GoneError(self.name, "no longer serves this version of the dataset")
            case grpc.StatusCode.UNAVAILABLE | grpc.StatusCode.CANCELLED:
                return GoneError(self.name, _unavailable(details, self._channel.secure))
        return ServerError(self.name, f"refused the call ({code.name}: {details})")


def _unavailable(details: str, secure: bool) -> str:
    for sign, problem in _TLS_FAILURES.items():
        if sign in details:
            return problem
    cause = details.rpartition("last error: ")[2].removeprefix("UNAVAILABLE: ")
    cause = re.sub(r"^(UNKNOWN: )?ipv[46]:\S+ ", "", cause)
    if "refused" in cause:
        advice = "that it runs at that address"
    elif secure:
        advice = "it, and if it asks for a client certificate (--cert and --key)"
    else:
        advice = "it, and if it needs TLS (--tls, --ca or --pin)"
    return f"is unavailable ({cause}); check {advice}"


class Stream:
    """The bytes of one call's answers, which are known to have exactly the expected length."""

    def __init__(self, pieces: Iterator[memoryview], cancel: Callable[[], object]) -> None:
        self.pieces, self.close = pieces, cancel
        self._rest: Bytes = np.empty(0, np.uint8)

    def read(self, size: int) -> Bytes:
        if not len(self._rest):
            self._rest = np.frombuffer(next(self.pieces), np.uint8)
        if len(self._rest) >= size:
            result, self._rest = self._rest[:size], self._rest[size:]
            return result
        result, filled = np.empty(size, np.uint8), 0
        while filled < size:
            part = self.read(min(size - filled, len(self._rest) or 1))
            result[filled : filled + len(part)] = part
            filled += len(part)
        return result

    def finish(self) -> None:
        """Wait for the end of the call, which fails if anything follows the answers."""
        next(self.pieces, None)
