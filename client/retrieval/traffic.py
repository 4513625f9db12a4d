"""Counting the bytes that a client moves, and those that a download still lacks."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pcbr.client.network import forks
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
    """Tells a callback how many of `total` bytes of blocks have arrived, one call at a time."""

    def __init__(self, callback: Callable[[int, int], object] | None, total: int) -> None:
        self._callback, self._total, self._done = callback, total, 0
        self._lock = threading.Lock()

    @contextmanager
    def attempt(self) -> Iterator[Callable[[int], None]]:
        """What advances it. The bytes of a try that fails are taken back."""
        own = 0

        def advance(size: int) -> None:
            nonlocal own
            if self._callback:
                with self._lock:
                    own, self._done = own + size, self._done + size
                    self._callback(self._done, self._total)

        try:
            yield advance
        except Exception:
            with self._lock:
                self._done -= own
            raise


UNWATCHED = Progress(None, 0)
