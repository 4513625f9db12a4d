"""Cancels a stream that keeps its reader waiting. gRPC itself can limit only a whole call.

A server has one period of `timeout` seconds for each MiB that it sends. But all calls share the
client's link, and gRPC shows nothing of a message before it is whole. So while several MiB are
under way, in either direction, a call gets about one period for each of them, as long as its
server shows that it is alive.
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
    """The clock of one call. It runs only while the call's reader is waiting.

    Attributes:
        timeout: the length of one period, in seconds.
        cancel: cancels the call.
        is_server_alive: asks the server whether it still answers.
        upload_bytes: the size of the request, or 0 once a response shows that it has arrived.
        download_bytes: how much of the answers is still to come.
        has_expired: whether the call was cancelled for taking too long.
    """

    timeout: float
    cancel: Callable[[], object]
    is_server_alive: Callable[[], bool]
    upload_bytes: int
    download_bytes: int
    has_expired: bool = False
    # When the reader would have begun to wait for the present MiB, had it waited in one stretch.
    # It is infinite while the reader is not waiting.
    _waiting_since: float = inf
    _periods_granted: int = 1  # for the present MiB
    _peak_load_mib: float = 0  # the most that was under way on all calls during the present MiB

    @property
    def bytes_under_way(self) -> int:
        return self.upload_bytes + min(self.download_bytes, PIECE_BYTES)

    def check(self, load_mib: float) -> None:
        """If the time is up, grant another period or cancel the call. The watchdog calls this."""
        self._peak_load_mib = max(self._peak_load_mib, load_mib)
        # The reader's thread changes these two at any time, so they are read once.
        waiting_since = self._waiting_since
        periods = self._periods_granted
        if monotonic() <= waiting_since + periods * self.timeout:
            return
        load_explains_the_wait = periods + 0.5 < self._peak_load_mib
        if load_explains_the_wait and self.is_server_alive():
            self._periods_granted += 1
        elif self._waiting_since == waiting_since:  # No piece came while the server was asked.
            self.has_expired = True
            self.cancel()

    def timed(self, pieces: Iterator[memoryview]) -> Iterator[memoryview]:
        """Yield the pieces, and run the clock during the wait for each. Every MiB resets it."""
        waited_seconds = 0.0
        received_bytes = 0
        while True:
            self._waiting_since = monotonic() - waited_seconds
            piece = next(pieces, None)
            waited_seconds = monotonic() - self._waiting_since
            self._waiting_since = inf
            self.upload_bytes = 0
            if piece is None:
                return
            self.download_bytes -= len(piece)
            received_bytes += len(piece)
            if received_bytes >= PIECE_BYTES:
                waited_seconds = 0.0
                received_bytes = 0
                self._periods_granted = 1
                self._peak_load_mib = 0
            yield piece


class Watchdog:
    """Checks the watches of all of a client's calls, on a thread that starts with the first."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._watches: weakref.WeakSet[Watch] = weakref.WeakSet()
        self._lock = forks.lock()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def add(self, watch: Watch) -> None:
        with self._lock:
            self._watches.add(watch)
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="pcbr-watchdog", daemon=True)
                self._thread.start()

    def remove(self, watch: Watch) -> None:
        with self._lock:
            self._watches.discard(watch)

    def close(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        interval_seconds = min(self.timeout / 4, 1)
        while not self._stop.wait(interval_seconds):
            self._check_all()

    def _check_all(self) -> None:
        with self._lock:
            watches = list(self._watches)
        load_mib = sum(watch.bytes_under_way for watch in watches) / PIECE_BYTES
        for watch in watches:
            watch.check(load_mib)
