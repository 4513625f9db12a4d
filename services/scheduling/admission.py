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

_CHECKS_PER_STALL = 8  # how often the connections are checked in the time that makes a stall
_PROGRESS_BYTES = 1 << 10  # pings alone do not come to this

_T = TypeVar("_T")


class OverloadedError(Exception):
    """The queue has no room for a call, or has taken a stalled call's room away."""


class Ticket:
    """One call's share of the queue."""

    def __init__(self, peer: str, eviction: asyncio.Timeout) -> None:
        self.peer = peer
        self.eviction = eviction  # making this expire interrupts the call
        self.held = 0  # in bytes
        self.asked = 0  # above `held`, if it asked for more than a connection's share
        self.still_since = inf  # infinite unless the call is waiting for its client

    async def wait(self, transfer: Awaitable[_T]) -> _T:
        """Await a read or write. Meanwhile the call stands still, unless its connection moves."""
        self.still_since = monotonic()
        result = await transfer
        self.still_since = inf
        return result


class Admission:
    """Keeps the account of the room in the queue. Use it on the event loop's thread only."""

    def __init__(self, queue_bytes: int, stall_seconds: float) -> None:
        self._queue_bytes = queue_bytes
        self._stall_seconds = stall_seconds
        self._connection_share = (queue_bytes + 1) // 2
        self._held_by_peer: Counter[str] = Counter()
        self._checked_at = -inf
        self.tickets: set[Ticket] = set()
        self.held = 0  # in bytes, by all tickets

    async def follow_connections(self) -> None:
        """Keep noting which connections move, so that their calls do not count as stalled."""
        before: dict[str, int] = {}
        while True:
            await asyncio.sleep(self._stall_seconds / _CHECKS_PER_STALL)
            carried: dict[str, int] = {}
            if self.tickets:
                carried = await asyncio.to_thread(carried_bytes)
            self._checked_at = monotonic()
            for ticket in self.tickets:
                progress = carried.get(ticket.peer, 0) - before.get(ticket.peer, 0)
                if progress >= _PROGRESS_BYTES:
                    ticket.still_since = max(ticket.still_since, self._checked_at)
            before = carried

    @asynccontextmanager
    async def ticket(self, peer: str) -> AsyncIterator[Ticket]:
        """Give a call an empty ticket. If it is evicted, the block ends with OverloadedError."""
        try:
            async with asyncio.timeout(None) as eviction:
                ticket = Ticket(peer, eviction)
                self.tickets.add(ticket)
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
        size = min(size, self._connection_share - ticket.held)
        if self._held_by_peer[ticket.peer] + size > self._connection_share:
            raise OverloadedError
        for stalled in self._choose_evictions(size):
            stalled.eviction.reschedule(0)
            self._release(stalled)
        self._add(ticket, size)

    def _choose_evictions(self, size: int) -> list[Ticket]:
        """The stalled calls that must go for `size` more bytes to fit. Raises if too few are."""
        if self.held + size <= self._queue_bytes:
            return []
        cutoff = self._checked_at - self._stall_seconds
        stalled = [ticket for ticket in self.tickets if ticket.still_since < cutoff]
        stalled.sort(key=lambda ticket: ticket.still_since)
        held_by_others = self.held - sum(ticket.held for ticket in stalled)
        spare_bytes = self._queue_bytes - held_by_others - size
        if spare_bytes < 0:
            raise OverloadedError

        # Spare each one that there is still room for, beginning with the last to have stalled.
        evicted = []
        for ticket in reversed(stalled):
            if ticket.held <= spare_bytes:
                spare_bytes -= ticket.held
            else:
                evicted.append(ticket)
        return evicted

    def _add(self, ticket: Ticket, size: int) -> None:
        ticket.held += size
        self.held += size
        self._held_by_peer[ticket.peer] += size
        if self._held_by_peer[ticket.peer] == 0:
            del self._held_by_peer[ticket.peer]

    def _release(self, ticket: Ticket) -> None:
        self._add(ticket, -ticket.held)
        self.tickets.discard(ticket)
