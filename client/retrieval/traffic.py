"""Counting the bytes that a client moves, reporting progress, and cancelling retrievals."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from pcbr.client.network import forks
from pcbr.client.network.stream import Stream
from pcbr.core.schemes.scheme import Scheme

_T = TypeVar("_T")


@dataclass(frozen=True)
class Traffic:
    """What a client has moved so far, over all servers and tries, without the transport's framing.

    Attributes:
        uploaded_bytes: requests for retrievals.
        downloaded_bytes: their answers.
        table_bytes: digests and indexes that were downloaded whole.
        retrieved_bytes: the blocks that have passed verification, before trimming.
        scheme: that of the latest retrieval.
        block_length: its length in messages.
    """

    uploaded_bytes: int = 0
    downloaded_bytes: int = 0
    table_bytes: int = 0
    retrieved_bytes: int = 0
    scheme: str = ""
    block_length: int = 0


class Meter:
    """Keeps the running totals behind `Traffic`. Threads may share it."""

    def __init__(self) -> None:
        self._lock = forks.lock()
        self._counts: Counter[str] = Counter()
        self._latest_scheme = ""
        self._latest_block_length = 0

    def add(self, **counts: int) -> None:
        """Add to the totals. Each keyword is the name of a field of `Traffic`."""
        with self._lock:
            self._counts.update(counts)

    def verified(self, scheme: Scheme, size: int) -> None:
        """Record that `size` bytes of blocks, retrieved with this scheme, have been verified."""
        with self._lock:
            self._latest_scheme = scheme.name
            self._latest_block_length = scheme.block_length
            self._counts["retrieved_bytes"] += size

    def read(self) -> Traffic:
        with self._lock:
            return Traffic(
                **self._counts, scheme=self._latest_scheme, block_length=self._latest_block_length
            )


class Progress:
    """Follows some retrievals, and can cancel them.

    `callback` is given how many bytes of blocks have arrived, and `total`.
    """

    def __init__(self, callback: Callable[[int, int], object] | None, total: int) -> None:
        self._callback = callback
        self._total = total
        self._done = 0
        self._lock = threading.Lock()
        self._is_cancelled = False
        self._attempts: set[Attempt] = set()
        self._awaited: set[Future[Any]] = set()

    def cancel(self) -> None:
        """Make the retrievals end with CancelledError. Any thread may call this."""
        self._is_cancelled = True
        for attempt in list(self._attempts):
            for stream in list(attempt.streams):
                stream.close()
        for future in list(self._awaited):
            future.cancel()

    def wait_for(self, future: Future[_T]) -> _T:
        """Wait for a future's result. If `cancel` is called meanwhile, it cancels the future."""
        self._awaited.add(future)
        try:
            self.check()
            return future.result()
        finally:
            self._awaited.discard(future)

    def set_remaining(self, size: int) -> None:
        """Set the total to what has arrived and `size` more."""
        with self._lock:
            self._total = self._done + size

    def check(self) -> None:
        """Raise CancelledError if `cancel` has been called."""
        if self._is_cancelled:
            raise CancelledError

    def add(self, size: int) -> None:
        """Count bytes that have arrived. A negative size takes some back, without a callback."""
        if not self._callback:
            return
        with self._lock:
            self._done += size
            if size > 0:
                self._callback(self._done, self._total)

    @contextmanager
    def attempt(self) -> Iterator["Attempt"]:
        """Follow one try. If it fails, the bytes that it has counted are taken back."""
        cancellers = {self}
        scope = SCOPE.get()
        if scope is not None:
            cancellers.add(scope)
        attempt = Attempt(self, cancellers)
        for canceller in cancellers:
            canceller._attempts.add(attempt)
        try:
            attempt.check()
            yield attempt
        except Exception:
            attempt.check()  # If cancelling closed the streams, no server is to blame.
            self.add(-attempt.done)
            raise
        finally:
            for canceller in cancellers:
                canceller._attempts.discard(attempt)


class Attempt:
    """One try, as `Progress` sees it: the bytes that it has counted, and the streams to close."""

    def __init__(self, progress: Progress, cancellers: set[Progress]) -> None:
        self._progress = progress
        self._cancellers = cancellers
        self.done = 0
        self.streams: list[Stream] = []

    def opened(self, streams: list[Stream]) -> None:
        """Note new streams. A `cancel` that came before has missed them, so this checks for one."""
        self.streams += streams
        self.check()

    def check(self) -> None:
        """Raise CancelledError if the try has been cancelled."""
        for canceller in self._cancellers:
            canceller.check()

    def advance_to(self, done: int) -> None:
        self._progress.add(done - self.done)
        self.done = done


# For retrievals whose progress nobody follows.
UNWATCHED = Progress(None, 0)
# Cancelling the Progress in this variable cancels whatever is retrieved in its context.
SCOPE: ContextVar[Progress | None] = ContextVar("SCOPE", default=None)


def wait_in_scope(future: Future[_T]) -> _T:
    """The result of a joined read. It is withdrawn if `SCOPE` or Ctrl-C ends the wait."""
    scope = SCOPE.get()
    try:
        if scope:
            return scope.wait_for(future)
        return future.result()
    finally:
        future.cancel()  # this does nothing to a read that has ended
