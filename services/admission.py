"""Bounds the work that a server has accepted, measured as the memory that it may come to hold.

A call that does not fit is refused at once. One connection gets at most half of the room, and
no call counts for more than that. When room runs out, stalled calls lose theirs: those stalled
longest, and no more of them than it takes.

A call is stalled when it waits to write and its whole connection stands still. A write that takes
long proves nothing, since it may share a slow link with many others, behind megabytes of buffers.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from math import inf
from time import monotonic
from typing import TypeVar

from pcbr.services.transport.sockets import carried_bytes

DEFAULT_QUEUE_BYTES = 1 << 30
# A client that reads in step with a slower server asks for 4 MiB at a time, which is 34 seconds at
# 1 Mbit/s. One that finds the queue full keeps trying for 60.
DEFAULT_STALL_SECONDS = 40

_LOOKS = 8  # at the connections, in the time that makes a stall
_PROGRESS_BYTES = 1 << 10  # pings alone do not come to this

_T = TypeVar("_T")


class OverloadedError(Exception):
    pass


class Ticket:
    """One call's share of the room."""

    def __init__(self, peer: str, eviction: asyncio.Timeout) -> None:
        self.peer, self.eviction = peer, eviction
        self.held = 0
        self.asked = 0  # above `held`, if it asked for more than a connection's share
        self.still_since = inf

    async def wait(self, transfer: Awaitable[_T]) -> _T:
        """For the client, which counts as standing still unless its connection moves."""
        self.still_since = monotonic()
        result = await transfer
        self.still_since = inf
        return result


class Admission:
    """For the event loop's thread only."""

    def __init__(self, queue_bytes: int, stall_seconds: float) -> None:
        self._limit, self._stall_seconds = queue_bytes, stall_seconds
        self._share = (queue_bytes + 1) // 2
        self._by_peer: Counter[str] = Counter()
        self._looked_at = -inf
        self.tickets: set[Ticket] = set()
        self.held = 0

    async def follow_connections(self) -> None:
        before: dict[str, int] = {}
        while True:
            await asyncio.sleep(self._stall_seconds / _LOOKS)
            carried = await asyncio.to_thread(carried_bytes) if self.tickets else {}
            self._looked_at = monotonic()
            for ticket in self.tickets:
                if carried.get(ticket.peer, 0) - before.get(ticket.peer, 0) >= _PROGRESS_BYTES:
                    ticket.still_since = max(ticket.still_since, self._looked_at)
            before = carried

    @asynccontextmanager
    async def ticket(self, peer: str) -> AsyncIterator[Ticket]:
        try:
            async with asyncio.timeout(None) as eviction:
                self.tickets.add(ticket := Ticket(peer, eviction))
                try:
                    yield ticket
                finally:
                    self._release(ticket)
        except TimeoutError:
            if not eviction.expired():
                raise
            raise OverloadedError from None

    def reserve(self, ticket: Ticket, size: int) -> None:
        """Add to a call's room, up to a connection's share, so that every valid request can fit."""
        ticket.asked += size
        size = min(size, self._share - ticket.held)
        if self._by_peer[ticket.peer] + size > self._share:
            raise OverloadedError
        for other in self._to_evict(size):
            other.eviction.reschedule(0)
            self._release(other)
        self._add(ticket, size)

    def _to_evict(self, size: int) -> list[Ticket]:
        if self.held + size <= self._limit:
            return []
        stalled = [t for t in self.tickets if t.still_since < self._looked_at - self._stall_seconds]
        stalled.sort(key=lambda other: other.still_since)
        held = self.held - sum(other.held for other in stalled)
        if held + size > self._limit:
            raise OverloadedError
        evicted = []
        for other in reversed(stalled):  # spare each one that there is still room for
            if held + other.held + size <= self._limit:
                held += other.held
            else:
                evicted.append(other)
        return evicted

    def _add(self, ticket: Ticket, size: int) -> None:
        ticket.held += size
        self.held += size
        self._by_peer[ticket.peer] += size
        if not self._by_peer[ticket.peer]:
            del self._by_peer[ticket.peer]

    def _release(self, ticket: Ticket) -> None:
        self._add(ticket, -ticket.held)
        self.tickets.discard(ticket)
