"""The gRPC channel to one server."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import grpc

from pcbr.client.network.servers import Server, Trust, read_trust
from pcbr.core.errors import UsageError
from pcbr.core.formats import wire
from pcbr.core.text import Address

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


class Channel:
    def __init__(self, server: Server) -> None:
        self.address, self._server = Address.parse(server.address), server
        self._trust = read_trust(server)
        self._channels = [self._open(self._trust)]  # earlier ones may still carry calls
        self._lock, self._closed = threading.Lock(), False

    @property
    def secure(self) -> bool:
        return self._trust is not None

    def _open(self, trust: Trust | None) -> grpc.Channel:
        target = f"dns:///{self.address}"
        if not trust:
            return grpc.insecure_channel(target, _OPTIONS)
        name = [("grpc.ssl_target_name_override", self._server.name)] if self._server.name else []
        return grpc.secure_channel(target, grpc.ssl_channel_credentials(*trust), [*_OPTIONS, *name])

    def reload(self) -> None:
        """Take up certificates that have been renewed on disk, unless they are unusable."""
        with self._lock, suppress(UsageError):
            if not self._closed and (trust := read_trust(self._server)) != self._trust:
                self._channels.append(self._open(trust))
                self._trust = trust

    def ask(self, method: str, request: bytes, timeout: float) -> Any:
        """Start a unary call, and return its future. It ends whether or not anybody waits."""
        with self._current() as channel:
            start = channel.unary_unary(f"/{wire.SERVICE}/{method}")
            return start.future(request, timeout=timeout)

    def call(self, method: str, request: bytes) -> Any:
        """Start a streaming call, and return its responses."""
        with self._current() as channel:
            return channel.unary_stream(f"/{wire.SERVICE}/{method}")(request)

    @contextmanager
    def _current(self) -> Iterator[Any]:
        try:
            yield self._channels[-1]
        except ValueError:
            raise UsageError("the client is closed; make a new one") from None

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for channel in self._channels:
            # Closing waits for unsent bytes, and so for ever on a server that has stopped reading.
            closing = threading.Thread(target=channel.close, name="pcbr-close", daemon=True)
            with suppress(RuntimeError):  # the interpreter is exiting
                closing.start()
                closing.join(_CLOSE_SECONDS)
