"""Windows that are in memory or on their way. Whoever wants the same one shares its retrieval."""

from bisect import bisect_left, bisect_right, insort
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from pcbr.client.network import forks
from pcbr.client.retrieval.retriever import Retriever
from pcbr.client.retrieval.traffic import Progress
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo

CACHE_BYTES = 64 << 20
CACHE_WINDOWS = 4096

_START = attrgetter("start")


class Window(NamedTuple):
    """`size` bytes from `start` in a file, even past its end."""

    file: FileInfo
    start: int
    size: int
    run: int = 0  # how far its run had come, as far as that matters to the ladder

    @property
    def stop(self) -> int:
        return self.start + self.size


@dataclass(eq=False)
class _Batch:
    """Windows of one size that go out together. It is called off when its last claim is dropped."""

    slots: dict[Window, "CachedWindow"] = field(default_factory=dict, repr=False)
    progress: Progress = field(default_factory=lambda: Progress(None, 0))
    claims: int = 0


@dataclass(eq=False)
class CachedWindow:
    batch: _Batch
    future: Future[bytes] = field(default_factory=forks.Pending)


class WindowCache:
    """Safe to share between threads."""

    def __init__(self, retriever: Retriever, least_bytes: int) -> None:
        self._capacity = max(CACHE_BYTES, least_bytes)
        self._retriever, self._lock = retriever, forks.lock()
        self._slots: OrderedDict[Window, CachedWindow] = OrderedDict()  # the latest used come last
        self._sorted: dict[tuple[FileInfo, int], list[Window]] = {}  # by size, ascending
        self._bytes = 0
        self._running: set[_Batch] = set()

    def find(self, file: FileInfo, position: int, sizes: Sequence[int]) -> Window | None:
        """The largest window that holds that byte."""
        with self._lock:
            for size in reversed(sizes):
                alike = self._sorted.get((file, size), [])
                number = bisect_right(alike, position, key=_START)
                if number and alike[number - 1].stop > position:
                    return alike[number - 1]
        return None

    def claim(self, windows: Iterable[Window]) -> list[CachedWindow]:
        """Those that are missing go out now, as one batch for each size."""
        batches: dict[int, _Batch] = defaultdict(_Batch)
        slots = []
        with self._lock:
            for window in windows:
                if not (slot := self._slots.get(window)):
                    batch = batches[window.size]
                    slot = batch.slots[window] = CachedWindow(batch)
                    self._add(window, slot)
                self._slots.move_to_end(window)
                slot.batch.claims += 1
                slots.append(slot)
            self._running.update(batches.values())
            missing = {batch: batch.slots for batch in batches.values()}
            while len(self._slots) > (2 if self._bytes > self._capacity else CACHE_WINDOWS):
                self._remove(next(iter(self._slots)))
        for batch, own in missing.items():
            fetching = forks.spawn(partial(self._fetch, list(own), batch.progress), "pcbr-window")
            fetching.add_done_callback(partial(self._deliver, batch, list(own.values())))
        return slots

    def drop(self, slots: Iterable[CachedWindow]) -> None:
        """Take back claims. One that is never dropped keeps its window coming."""
        with self._lock:
            for slot in slots:
                slot.batch.claims -= 1
                if not slot.batch.claims:
                    self._end(slot.batch).progress.cancel()

    def drop_all(self) -> None:
        with self._lock:
            for batch in list(self._running):
                self._end(batch).progress.cancel()

    def _fetch(self, windows: list[Window], progress: Progress) -> list[bytes]:
        geometry = self._retriever.geometry
        spans = [
            geometry.byte_range(file.offset + start, min(size, max(0, file.size - start)), size)
            for file, start, size, _ in windows
        ]
        fetch = self._retriever.fetch if len(spans) == 1 else self._retriever.fetch_many
        return list(fetch(spans, progress))

    def _deliver(
        self, batch: _Batch, slots: list[CachedWindow], fetched: Future[list[bytes]]
    ) -> None:
        if isinstance(failure := fetched.exception(), CancelledError):
            failure = UsageError("the file was closed during the read; open it again")
        with self._lock:
            for slot, data in zip(slots, [] if failure else fetched.result(), strict=False):
                slot.future.set_result(data)
            self._end(batch)
        for slot in slots if failure else []:
            slot.future.set_exception(failure)

    def _end(self, batch: _Batch) -> _Batch:
        """What has not arrived is forgotten, so that the next reader asks anew."""
        for window, slot in batch.slots.items():
            if not slot.future.done() and self._slots.get(window) is slot:
                self._remove(window)
        batch.slots = {}  # or one window in the cache would keep its whole batch in memory
        self._running.discard(batch)
        return batch

    def _add(self, window: Window, slot: CachedWindow) -> None:
        self._slots[window], self._bytes = slot, self._bytes + window.size
        insort(self._sorted.setdefault((window.file, window.size), []), window, key=_START)

    def _remove(self, window: Window) -> None:
        del self._slots[window]
        self._bytes -= window.size
        alike = self._sorted[window.file, window.size]
        del alike[alike.index(window, bisect_left(alike, window.start, key=_START))]
        if not alike:
            del self._sorted[window.file, window.size]
