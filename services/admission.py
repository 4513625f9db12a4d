"""Bounds the work that a server has accepted, measured as the memory that it may come to hold.

A call that does not fit is refused at once. One connection gets at most half of the room, and
when room runs out, calls whose clients have stopped reading lose theirs.
"""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from math import inf
from time import monotonic

DEFAULT_QUEUE_BYTES = 1 << 30
STALL_SECONDS = 2


class OverloadedError(Exception):
    pass


class Ticket:
    """One call's share of the room."""

    def __init__(self, peer: str, eviction: asyncio.Timeout) -> None:
        self.peer, self.eviction = peer, eviction
        self.held = 0
        self.writing_since = inf

    async def write(self, writing: Awaitable[None]) -> None:
        self.writing_since = monotonic()
        await writing
        self.writing_since = inf


class Admission:
    """For the event loop's thread only."""

    def __init__(self, queue_bytes: int) -> None:
        self._limit = queue_bytes
        self._by_peer: Counter[str] = Counter()
        self.tickets: set[Ticket] = set()
        self.held = 0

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
            raise OverloadedError from None

    def reserve(self, ticket: Ticket, size: int) -> None:
        """A call that is alone always fits, so no valid request is refused for ever."""
        if not self._fits(ticket, size, self._by_peer[ticket.peer], self._limit // 2):
            raise OverloadedError
        if not self._fits(ticket, size, self.held, self._limit):
            for other in [t for t in self.tickets if t.writing_since < monotonic() - STALL_SECONDS]:
                other.eviction.reschedule(0)
                self._release(other)
            if not self._fits(ticket, size, self.held, self._limit):
                raise OverloadedError
        self._add(ticket, size)

    @staticmethod
    def _fits(ticket: Ticket, size: int, held: int, limit: int) -> bool:
        return held == ticket.held or held + size <= limit

    def _add(self, ticket: Ticket, size: int) -> None:
        ticket.held += size
        self.held += size
        self._by_peer[ticket.peer] += size
        if not self._by_peer[ticket.peer]:
            del self._by_peer[ticket.peer]

    def _release(self, ticket: Ticket) -> None:
        self._add(ticket, -ticket.held)
        self.tickets.discard(ticket)
