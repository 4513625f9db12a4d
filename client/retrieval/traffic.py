"""Counting the bytes that a client moves, and those that a download still lacks."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from pcbr.client.network import forks
from pcbr.client.network.stream import Stream
from pcbr.core.schemes.scheme import Scheme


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
    def __init__(self) -> None:
        self._lock = forks.lock()
        self._counts: Counter[str] = Counter()
        self._latest = "", 0

    def add(self, **counts: int) -> None:
        with self._lock:
            self._counts.update(counts)

    def verified(self, scheme: Scheme, size: int) -> None:
        self._latest = scheme.name, scheme.block_length
        self.add(retrieved_bytes=size)

    def read(self) -> Traffic:
        with self._lock:
            return Traffic(**self._counts, scheme=self._latest[0], block_length=self._latest[1])


class Progress:
    """Tells a callback how many of `total` bytes of blocks have arrived, and can call them off."""

    def __init__(self, callback: Callable[[int, int], object] | None, total: int) -> None:
        self._callback, self._total, self._done = callback, total, 0
        self._lock, self._cancelled = threading.Lock(), False
        self._attempts: set[Attempt] = set()

    def cancel(self) -> None:
        """From any thread. The retrievals end with CancelledError."""
        self._cancelled = True
        for attempt in list(self._attempts):
            for stream in list(attempt.streams):
                stream.close()

    def check(self) -> None:
        if self._cancelled:
            raise CancelledError

    def add(self, size: int) -> None:
        if self._callback:
            with self._lock:
                self._done += size
                if size > 0:
                    self._callback(self._done, self._total)

    @contextmanager
    def attempt(self) -> Iterator["Attempt"]:
        """The bytes of a try that fails are taken back."""
        owners = {self, SCOPE.get() or self}
        attempt = Attempt(self, owners)
        for owner in owners:
            owner._attempts.add(attempt)
        try:
            attempt.check()
            yield attempt
        except Exception:
            attempt.check()  # then no server is to blame
            self.add(-attempt.done)
            raise
        finally:
            for owner in owners:
                owner._attempts.discard(attempt)


class Attempt:
    def __init__(self, progress: Progress, owners: set[Progress]) -> None:
        self._progress, self._owners, self.done = progress, owners, 0
        self.streams: list[Stream] = []

    def opened(self, streams: list[Stream]) -> None:
        self.streams += streams
        self.check()

    def check(self) -> None:
        for owner in self._owners:
            owner.check()

    def advance_to(self, done: int) -> None:
        self._progress.add(done - self.done)
        self.done = done


UNWATCHED = Progress(None, 0)
# Cancelling this one calls off whatever is retrieved in its context.
SCOPE: ContextVar[Progress | None] = ContextVar("SCOPE", default=None)
