"""Cancels a stream that keeps its reader waiting. gRPC itself can limit only a whole call."""

import threading
import weakref
from collections.abc import Callable, Iterator
from math import inf
from time import monotonic

from pcbr.core.formats.wire import PIECE_BYTES


class Watch:
    """Gives a stream `timeout` seconds of its reader's waiting for each MiB."""

    def __init__(self, timeout: float, cancel: Callable[[], object]) -> None:
        self._timeout, self._cancel = timeout, cancel
        self._deadline = inf
        self.expired = False

    def check(self) -> None:
        if monotonic() > self._deadline:
            self.expired = True
            self._cancel()

    def guard(self, pieces: Iterator[memoryview]) -> Iterator[memoryview]:
        patience, received = self._timeout, 0
        while True:
            self._deadline = monotonic() + patience
            piece = next(pieces, None)
            self.check()
            patience, self._deadline = self._deadline - monotonic(), inf
            if piece is None:
                return
            if (received := received + len(piece)) >= PIECE_BYTES:
                patience, received = self._timeout, 0
            yield piece


class Watchdog:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._watches: weakref.WeakSet[Watch] = weakref.WeakSet()
        self._lock, self._stop = threading.Lock(), threading.Event()
        threading.Thread(target=self._run, name="pcbr-watchdog", daemon=True).start()

    def watch(self, cancel: Callable[[], object]) -> Watch:
        watch = Watch(self.timeout, cancel)
        with self._lock:
            self._watches.add(watch)
        return watch

    def close(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        while not self._stop.wait(min(self.timeout / 4, 1)):
            self._check()

    def _check(self) -> None:
        with self._lock:
            watches = list(self._watches)
        for watch in watches:
            watch.check()
