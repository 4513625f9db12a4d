"""Cancels a stream that keeps its reader waiting. gRPC itself can limit only a whole call.

A server has `timeout` seconds for each MiB. But all calls share the client's link, and gRPC shows
nothing of a message before it is whole. So while more than a MiB is under way, in either direction,
the patience grows with it, for as long as the server shows that it is alive.
"""

import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import inf
from time import monotonic

from pcbr.client.network import forks
from pcbr.core.formats.wire import PIECE_BYTES


@dataclass(eq=False)
class Watch:
    timeout: float
    cancel: Callable[[], object]
    alive: Callable[[], bool]
    upload_bytes: int
    download_bytes: int
    expired: bool = False
    _since: float = inf  # when the reader would have begun to wait, had it waited in one stretch
    _periods: int = 1  # of `timeout`, granted for the present MiB
    _load: float = 0  # the most MiB under way meanwhile

    @property
    def under_way(self) -> int:
        return self.upload_bytes + min(self.download_bytes, PIECE_BYTES)

    def check(self, load: float) -> None:
        self._load = max(self._load, load)
        since, periods = self._since, self._periods
        if monotonic() > since + periods * self.timeout:
            if periods + 0.5 < self._load and self.alive():
                self._periods += 1
            elif self._since == since:
                self.expired = True
                self.cancel()

    def guard(self, pieces: Iterator[memoryview]) -> Iterator[memoryview]:
        waited, received = 0.0, 0
        while True:
            self._since = monotonic() - waited
            piece = next(pieces, None)
            waited, self._since, self.upload_bytes = monotonic() - self._since, inf, 0
            if piece is None:
                return
            self.download_bytes -= len(piece)
            if (received := received + len(piece)) >= PIECE_BYTES:
                waited, received, self._periods, self._load = 0, 0, 1, 0
            yield piece


class Watchdog:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._watches: weakref.WeakSet[Watch] = weakref.WeakSet()
        self._lock, self._stop = forks.lock(), threading.Event()
        self._thread: threading.Thread | None = None

    def add(self, watch: Watch) -> None:
        with self._lock:
            self._watches.add(watch)
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="pcbr-watchdog", daemon=True)
                self._thread.start()

    def remove(self, watch: Watch) -> None:
        with self._lock:
            self._watches.discard(watch)

    def close(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        while not self._stop.wait(min(self.timeout / 4, 1)):
            self._check()

    def _check(self) -> None:
        with self._lock:
            watches = list(self._watches)
        load = sum(watch.under_way for watch in watches) / PIECE_BYTES
        for watch in watches:
            watch.check(load)
