"""One running server: its connection and its calls. What goes wrong here is a ServerError.

gRPC reconnects unasked when a call finds no connection, and the address may by then lead elsewhere.
So connections are numbered, a description names the one that it came on, and a query goes on that
one or not at all.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from copy import copy
from typing import Any, NamedTuple

import grpc

from pcbr.client.network import failures, forks
from pcbr.client.network.channels import close_channel, is_connected, open_channel
from pcbr.client.network.servers import Server, read_trust
from pcbr.client.network.stream import Stream
from pcbr.client.network.watchdog import Watch, Watchdog
from pcbr.core.errors import MalformedError, ServerError, UsageError
from pcbr.core.formats import wire
from pcbr.core.formats.manifest import Table
from pcbr.core.text import Address

_DESCRIBE_SECONDS = 10  # it needs no pass, so a healthy server answers at once


class Sighting(NamedTuple):
    description: wire.Description
    connection: int


class Replica:
    def __init__(self, server: Server, watchdog: Watchdog) -> None:
        self.name = str(Address.parse(server.address))
        self.was_busy = False
        self.given_up = 0  # connections that had gone silent
        self._server, self._watchdog, self._trust = server, watchdog, read_trust(server)
        self._calls: dict[Any, weakref.WeakSet[Any]] = {}  # by channel; earlier ones are draining
        self._channel: Any = None
        self._connection, self._instance_id = 0, b""
        self._lock, self._closed = forks.lock(), False

    def is_on(self, connection: int) -> bool:
        with self._open():
            if connection == self._connection and not is_connected(self._channel):
                self._connection += 1
        return connection == self._connection

    def describe(self) -> Iterator[Sighting | None]:
        """Yields None whenever it has asked and would wait. For one thread at a time."""
        self._tidy()
        for may_be_forgotten in self.is_on(self._connection), False:
            with self._open():
                call = self._ask_description(self._channel)
            self.is_on(self._connection)
            yield None
            if not may_be_forgotten or call.code() not in failures.LOST:
                break
            self.given_up += 1
            self._replace_channel()
        with self._blame(lambda: False, connecting=True):
            description = wire.decode_description(call.result() or b"")
        if description.instance_id != self._instance_id:
            self._connection, self._instance_id = self._connection + 1, description.instance_id
        yield Sighting(description, self._connection)

    def table(self, connection: int, dataset_id: str, table: Table) -> memoryview:
        """Memory grows only as bytes arrive, and never past the size in the manifest."""
        request = wire.encode_table_request(dataset_id, table.name)
        call, content = self._call(connection, "GetTable", request), bytearray()
        pieces = (memoryview(wire.decode_table_piece(response)) for response in call)
        with closing(self._stream(call, pieces, len(request), table.size)) as stream:
            for piece in stream.pieces:
                content += piece
                if len(content) > table.size:
                    break
        if not table.matches(memoryview(content)):
            raise ServerError(self.name, f"sent {table.name} that do not match the dataset id")
        return memoryview(content).toreadonly()

    def retrieve(self, connection: int, request: bytes, answer_sizes: Sequence[int]) -> Stream:
        call = self._call(connection, "Retrieve", request)
        pieces = wire.decode_answers(call, answer_sizes)
        return self._stream(call, pieces, len(request), sum(answer_sizes))

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for channel in list(self._calls):
            close_channel(channel)

    def _tidy(self) -> None:
        """Take up certificates that have been renewed on disk, and close drained channels."""
        before = self._trust
        with suppress(UsageError):  # half-written ones wait for the next time
            self._trust = read_trust(self._server)
        if self._trust != before or not self._channel:
            self._replace_channel()
        for channel, calls in list(self._calls.items())[:-1]:
            with self._lock:
                drained = not any(call.is_active() for call in calls)
            if drained:
                del self._calls[channel]
                close_channel(channel)

    def _replace_channel(self) -> None:
        with self._open():
            self._connection += 1
            self._channel = open_channel(self._server, self._trust)
            self._calls[self._channel] = weakref.WeakSet()

    @contextmanager
    def _open(self) -> Iterator[None]:
        with self._lock:
            if self._closed:
                raise UsageError("the client is closed; make a new one")
            yield

    def _ask_description(self, channel: Any) -> Any:
        start = channel.unary_unary(f"/{wire.SERVICE}/Describe")
        return start.future(b"", timeout=min(self._watchdog.timeout, _DESCRIBE_SECONDS))

    def _alive(self) -> bool:
        """On a connection of its own, so that it does not wait behind our upload."""
        channel = open_channel(self._server, self._trust)
        try:
            return bool(self._ask_description(channel).code() == grpc.StatusCode.OK)
        finally:
            close_channel(channel)

    def _call(self, connection: int, method: str, request: bytes) -> Any:
        if self.is_on(connection):
            with self._open():
                if connection == self._connection:
                    call = self._channel.unary_stream(f"/{wire.SERVICE}/{method}")(request)
                    self._calls[self._channel].add(call)
                    if is_connected(self._channel):
                        return call
                    call.cancel()  # it is waiting for a new connection, which takes a round trip
                    self._connection += 1
        raise failures.GoneError(self.name, "keeps closing its connection; check it")

    def _stream(self, call: Any, pieces: Iterator[memoryview], up: int, down: int) -> Stream:
        watch = Watch(self._watchdog.timeout, call.cancel, self._alive, up, down)
        self._watchdog.add(watch)

        def checked() -> Iterator[memoryview]:
            with self._blame(lambda: watch.expired, connecting=False):
                yield from watch.guard(pieces)

        def close() -> None:
            call.cancel()
            self._watchdog.remove(watch)

        return Stream(checked(), close)

    @contextmanager
    def _blame(self, expired: Callable[[], bool], connecting: bool) -> Iterator[None]:
        try:
            yield
        except MalformedError as error:
            raise ServerError(self.name, f"broke the protocol: {error}") from None
        except grpc.RpcError as error:
            error.__traceback__ = None  # the call raises itself, a cycle that would keep our frames
            code = grpc.StatusCode.DEADLINE_EXCEEDED if expired() else error.code()
            secure = bool(self._trust) if connecting else None
            failure = failures.explain(self.name, code, error.details(), secure)
            self.was_busy |= isinstance(failure, failures.BusyError)
            raise copy(failure) from None  # as would an error that its own frame names
