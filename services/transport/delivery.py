"""Keeps gRPC from closing an old connection before its last answer has arrived.

gRPC closes a connection that is past its age as soon as its last call ends, with megabytes still
in the socket, and the client's next frame resets it. So that call ends only once the socket is
empty. Calls on younger connections do not wait, since it would cost them a round trip.
"""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from time import monotonic

from pcbr.services.transport import sockets

_POLL_SECONDS = 0.02
_AGE_JITTER = 0.1  # gRPC varies each connection's age by this much, either way
_FIRST_CALL_SECONDS = 20  # a connection is seen at its first call, which may come this much later


@dataclass
class _Connection:
    first_seen: float
    calls: int = 0
    descriptor: int | None = None


class Deliveries:
    """The connections that have made calls, by the name of their peer."""

    def __init__(self, age_seconds: float, max_connections: int) -> None:
        self._old_after = (1 - _AGE_JITTER) * age_seconds - _FIRST_CALL_SECONDS
        self._closed_after = (1 + _AGE_JITTER) * age_seconds + _FIRST_CALL_SECONDS
        self._max_connections = max_connections
        self._connections: OrderedDict[str, _Connection] = OrderedDict()  # by their latest call

    def has_called(self, peer: str) -> bool:
        return peer in self._connections

    @asynccontextmanager
    async def call(self, peer: str) -> AsyncIterator[None]:
        """Surround a call. The last one on an old connection ends only when its socket is empty."""
        connection = self._connection(peer)
        connection.calls += 1
        try:
            yield
        finally:
            connection.calls -= 1
        is_old = monotonic() - connection.first_seen > self._old_after
        if is_old and connection.calls == 0:
            await self._until_delivered(peer, connection)

    def _connection(self, peer: str) -> _Connection:
        """Find or make the record of a peer's connection, and mark it as the latest to call."""
        now = monotonic()
        connection = self._connections.pop(peer, None)
        if connection is None or now - connection.first_seen > self._closed_after:
            connection = _Connection(now)  # a later connection may come from the same port
        self._connections[peer] = connection
        if len(self._connections) > self._max_connections:
            self._connections.popitem(last=False)
        return connection

    async def _until_delivered(self, peer: str, connection: _Connection) -> None:
        """Wait until the socket is empty, or until another call begins and takes over the wait."""
        if connection.descriptor is None:
            connection.descriptor = await asyncio.to_thread(sockets.find_descriptor, peer)
        if connection.descriptor is None:
            return
        while not connection.calls and sockets.is_delivering(connection.descriptor, peer):
            await asyncio.sleep(_POLL_SECONDS)
