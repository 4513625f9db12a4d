"""One running server: its connection and its calls. What goes wrong here is a ServerError."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

import grpc

from pcbr.client.network import failures
from pcbr.client.network.servers import Server, Trust, read_trust
from pcbr.client.network.stream import Stream
from pcbr.client.network.watchdog import Watchdog
from pcbr.core.errors import MalformedError, ServerError, UsageError
from pcbr.core.formats import wire
from pcbr.core.formats.manifest import Table
from pcbr.core.text import Address

_DESCRIBE_SECONDS = 10  # it needs no pass, so a healthy server answers at once
_CLOSE_SECONDS = 0.5
_OPTIONS = (
    ("grpc.enable_http_proxy", 0),  # one proxy would see every query
    ("grpc.enable_retries", 0),  # a query is sent once
    ("grpc.service_config_disable_resolution", 1),  # DNS must not change that
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.http2.bdp_probe", 0),  # with a fixed window, a server cannot make us buffer more
    ("grpc.http2.lookahead_bytes", 8 << 20),
    ("grpc.http2.max_frame_size", 4 << 20),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
)


class Replica:
    def __init__(self, server: Server, watchdog: Watchdog) -> None:
        self.name = str(Address.parse(server.address))
        self.max_request_bytes, self.max_queries = wire.PIECE_BYTES, 1
        self.was_busy = False
        self._server, self._watchdog = server, watchdog
        self._trust = read_trust(server)
        self._channels = [self._open(self._trust)]  # earlier ones may still carry calls
        self._lock, self._closed = threading.Lock(), False

    def ask_description(self) -> Callable[[], wire.Description]:
        """Send the request, and return what waits for the reply."""
        self._take_up_renewed_certificates()
        with self._channel() as channel:
            start = channel.unary_unary(f"/{wire.SERVICE}/Describe")
            call = start.future(b"", timeout=min(self._watchdog.timeout, _DESCRIBE_SECONDS))

        def wait() -> wire.Description:
            with self._blame(lambda: False):
                description = wire.decode_description(call.result() or b"")
            self.max_request_bytes = min(description.max_request_bytes, wire.MAX_REQUEST_BYTES)
            self.max_queries = min(description.max_queries, wire.MAX_QUERIES)
            return description

        return wait

    def table(self, dataset_id: str, table: Table) -> memoryview:
        """Memory grows only as bytes arrive, and never past the size in the manifest."""
        call = self._call("GetTable", wire.encode_table_request(dataset_id, table.name))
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

    def retrieve(self, request: bytes, answer_sizes: Sequence[int]) -> Stream:
        call = self._call("Retrieve", request)
        return self._stream(call, wire.decode_answers(call, answer_sizes))

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for channel in self._channels:
            # Closing waits for unsent bytes, and so for ever on a server that has stopped reading.
            closing = threading.Thread(target=channel.close, name="pcbr-close", daemon=True)
            with suppress(RuntimeError):  # the interpreter is exiting
                closing.start()
                closing.join(_CLOSE_SECONDS)

    def _open(self, trust: Trust | None) -> grpc.Channel:
        target = f"dns:///{self.name}"
        if not trust:
            return grpc.insecure_channel(target, _OPTIONS)
        name = [("grpc.ssl_target_name_override", self._server.name)] if self._server.name else []
        return grpc.secure_channel(target, grpc.ssl_channel_credentials(*trust), [*_OPTIONS, *name])

    def _take_up_renewed_certificates(self) -> None:
        with self._lock, suppress(UsageError):  # half-written ones wait for the next time
            if not self._closed and (trust := read_trust(self._server)) != self._trust:
                self._channels.append(self._open(trust))
                self._trust = trust

    @contextmanager
    def _channel(self) -> Iterator[Any]:
        try:
            yield self._channels[-1]
        except ValueError:
            raise UsageError("the client is closed; make a new one") from None

    def _call(self, method: str, request: bytes) -> Any:
        with self._channel() as channel:
            return channel.unary_stream(f"/{wire.SERVICE}/{method}")(request)

    def _stream(self, call: Any, pieces: Iterator[memoryview]) -> Stream:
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
            failure = failures.explain(self.name, code, error.details(), bool(self._trust))
            self.was_busy |= isinstance(failure, failures.BusyError)
            raise failure from None
