"""One running server: its connection and its calls. What goes wrong here is a ServerError.

When a call finds no connection, gRPC reconnects unasked, and by then the address may lead to
another server. So connections are numbered. A server's report names the connection that it came
on, and a query goes out on that connection or not at all.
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

# A description needs no pass over the dataset, so a healthy server gives it at once.
_DESCRIBE_SECONDS = 10


class ServerReport(NamedTuple):
    """What one server said of itself, and the number of the connection on which it did."""

    description: wire.Description
    connection: int


class Replica:
    """One running server, with its connection.

    Attributes:
        name: the server's address, as errors show it.
        was_busy: whether the server has ever refused a call because its queue was full.
        dead_connections: how many connections were replaced because they had gone silent.
    """

    def __init__(self, server: Server, watchdog: Watchdog) -> None:
        self.name = str(Address.parse(server.address))
        self.was_busy = False
        self.dead_connections = 0
        self._server = server
        self._watchdog = watchdog
        self._trust = read_trust(server)
        self._channel: Any = None
        # The present channel comes last. Earlier ones stay open until their calls have ended.
        self._calls_by_channel: dict[Any, weakref.WeakSet[Any]] = {}
        self._connection = 0  # goes up whenever the server at the other end may have changed
        self._instance_id = b""
        self._lock = forks.lock()
        self._is_closed = False

    def is_on(self, connection: int) -> bool:
        """Whether the connection of this number is still the present one, and still up."""
        with self._locked_while_open():
            if connection == self._connection:
                self._retire_connection_if_lost()
        return connection == self._connection

    def describe(self) -> Iterator[ServerReport | None]:
        """Ask the server to describe itself, and yield its report. For one thread at a time.

        Before the report, this yields None each time that it has sent a request and would have to
        wait. So one thread can ask many servers at once.
        """
        self._take_up_renewed_certificates()
        self._close_drained_channels()
        was_connected = self.is_on(self._connection)
        call = self._start_describing()
        yield None
        if was_connected and call.code() in failures.CONNECTION_LOST:
            # A NAT or a firewall may have forgotten the connection, so try once on a new one.
            self.dead_connections += 1
            self._replace_channel()
            call = self._start_describing()
            yield None
        with self._as_server_errors(has_timed_out=lambda: False, is_connecting=True):
            description = wire.decode_description(call.result() or b"")
        if description.instance_id != self._instance_id:
            self._connection += 1
            self._instance_id = description.instance_id
        yield ServerReport(description, self._connection)

    def table(self, connection: int, dataset_id: str, table: Table) -> memoryview:
        """Download the digests or the index, and check them against the manifest.

        Memory grows only as bytes arrive, and stops growing at the size that the manifest gives.
        """
        request = wire.encode_table_request(dataset_id, table.name)
        call = self._start_call(connection, "GetTable", request)
        pieces = (memoryview(wire.decode_table_piece(response)) for response in call)
        content = bytearray()
        with closing(self._watched_stream(call, pieces, len(request), table.size)) as stream:
            for piece in stream.pieces:
                content += piece
                if len(content) > table.size:
                    break
        if not table.matches(memoryview(content)):
            raise ServerError(self.name, f"sent {table.name} that do not match the dataset id")
        return memoryview(content).toreadonly()

    def retrieve(self, connection: int, request: bytes, answer_sizes: Sequence[int]) -> Stream:
        """Send a request of queries, and return the stream on which their answers will come."""
        call = self._start_call(connection, "Retrieve", request)
        pieces = wire.decode_answers(call, answer_sizes)
        return self._watched_stream(call, pieces, len(request), sum(answer_sizes))

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for channel in list(self._calls_by_channel):
            close_channel(channel)

    @contextmanager
    def _locked_while_open(self) -> Iterator[None]:
        with self._lock:
            if self._is_closed:
                raise UsageError("the client is closed; make a new one")
            yield

    def _retire_connection_if_lost(self) -> None:
        """Give a new number to whatever connection follows a lost one. Needs the lock."""
        if not is_connected(self._channel):
            self._connection += 1

    def _take_up_renewed_certificates(self) -> None:
        """Open the first channel, or a new one if the TLS files have changed on disk."""
        earlier_trust = self._trust
        with suppress(UsageError):  # Half-written files are read again the next time.
            self._trust = read_trust(self._server)
        if self._trust != earlier_trust or self._channel is None:
            self._replace_channel()

    def _close_drained_channels(self) -> None:
        earlier_channels = list(self._calls_by_channel.items())[:-1]
        for channel, calls in earlier_channels:
            with self._lock:
                is_drained = not any(call.is_active() for call in calls)
            if is_drained:
                del self._calls_by_channel[channel]
                close_channel(channel)

    def _replace_channel(self) -> None:
        with self._locked_while_open():
            self._connection += 1
            self._channel = open_channel(self._server, self._trust)
            self._calls_by_channel[self._channel] = weakref.WeakSet()

    def _start_describing(self) -> Any:
        with self._locked_while_open():
            call = self._request_description(self._channel)
        # If the call found no connection, the one that it makes must get a new number.
        with self._locked_while_open():
            self._retire_connection_if_lost()
        return call

    def _request_description(self, channel: Any) -> Any:
        describe = channel.unary_unary(f"/{wire.SERVICE}/Describe")
        return describe.future(b"", timeout=min(self._watchdog.timeout, _DESCRIBE_SECONDS))

    def _is_alive(self) -> bool:
        """Whether the server answers a request for its description.

        The request goes on a new connection, so that it does not wait behind an upload.
        """
        channel = open_channel(self._server, self._trust)
        try:
            return bool(self._request_description(channel).code() == grpc.StatusCode.OK)
        finally:
            close_channel(channel)

    def _start_call(self, connection: int, method: str, request: bytes) -> Any:
        """Start a streaming call on the connection of this number, or raise GoneError."""
        if not self.is_on(connection):
            raise self._lost_connection_error()
        with self._locked_while_open():
            if connection != self._connection:
                raise self._lost_connection_error()
            call = self._channel.unary_stream(f"/{wire.SERVICE}/{method}")(request)
            self._calls_by_channel[self._channel].add(call)
            if is_connected(self._channel):
                return call
            # The connection dropped just now. The call is waiting for a new one, which takes a
            # round trip, so there is time to cancel it before the request leaves.
            call.cancel()
            self._connection += 1
            raise self._lost_connection_error()

    def _lost_connection_error(self) -> ServerError:
        return failures.GoneError(self.name, "keeps closing its connection; check it")

    def _watched_stream(
        self, call: Any, pieces: Iterator[memoryview], upload_bytes: int, download_bytes: int
    ) -> Stream:
        """Wrap the pieces of a call in a stream, which the watchdog cancels if it stalls."""
        timeout = self._watchdog.timeout
        watch = Watch(timeout, call.cancel, self._is_alive, upload_bytes, download_bytes)
        self._watchdog.add(watch)

        def watched_pieces() -> Iterator[memoryview]:
            with self._as_server_errors(lambda: watch.has_expired, is_connecting=False):
                yield from watch.timed(pieces)

        def close() -> None:
            call.cancel()
            self._watchdog.remove(watch)

        return Stream(watched_pieces(), close)

    @contextmanager
    def _as_server_errors(
        self, has_timed_out: Callable[[], bool], is_connecting: bool
    ) -> Iterator[None]:
        """Turn a failed call or a malformed response into a ServerError that names this server.

        A reference cycle through a traceback would keep the callers' frames, and their buffers, in
        memory. Two such cycles are avoided below.
        """
        try:
            yield
        except MalformedError as error:
            raise ServerError(self.name, f"broke the protocol: {error}") from None
        except grpc.RpcError as error:
            error.__traceback__ = None  # A gRPC call raises itself, so its traceback refers to it.
            code = error.code()
            if has_timed_out():  # gRPC knows only that the call was cancelled.
                code = grpc.StatusCode.DEADLINE_EXCEEDED
            secure = None
            if is_connecting:
                secure = self._trust is not None
            failure = failures.explain(self.name, code, error.details(), secure)
            if isinstance(failure, failures.BusyError):
                self.was_busy = True
            # The traceback will refer to this frame, which holds `failure`. So raise a copy.
            raise copy(failure) from None
