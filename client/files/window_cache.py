"""Windows that are in memory or on their way. All who want the same one share its retrieval."""

from bisect import bisect_left, bisect_right, insort
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from pcbr.client.network import forks
from pcbr.client.retrieval.retriever import Retriever
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo
from pcbr.core.geometry import Geometry, Span

CACHE_BYTES = 64 << 20
CACHE_WINDOWS = 4096

_FEWEST_WINDOWS = 2  # a reader needs its own and the one ahead, however large they are
_START = attrgetter("start")

_Retrieval = Future[list[bytes]]


class Window(NamedTuple):
    """`size` bytes from `start` in a file, even past its end."""

    file: FileInfo
    start: int
    size: int
    run_bytes: int = 0  # that its run had read before it, as `ladder.climb` counts them

    @property
    def stop(self) -> int:
        return self.start + self.size

    def span(self, geometry: Geometry) -> Span:
        """The block to retrieve. Its length follows from `size`, wherever the file ends."""
        in_the_file = min(self.size, max(0, self.file.size - self.start))
        return geometry.byte_range(self.file.offset + self.start, in_the_file, self.size)


@dataclass(eq=False)
class _Fetch:
    """Windows of one size that go out together. It is called off when its last claim is dropped."""

    windows: dict[Window, "CachedWindow"] = field(default_factory=dict, repr=False)
    retrieval: _Retrieval | None = None
    claims: int = 0


@dataclass(eq=False)
class CachedWindow:
    """A window's bytes, which may still be on their way."""

    fetch: _Fetch
    future: Future[bytes] = field(default_factory=forks.Pending)


class WindowCache:
    """The most recently used windows of one version. Safe to share between threads."""

    def __init__(self, retriever: Retriever, least_bytes: int) -> None:
        self._retriever = retriever
        self._capacity = max(CACHE_BYTES, least_bytes)
        self._lock = forks.lock()
        self._windows: OrderedDict[Window, CachedWindow] = OrderedDict()  # the latest used last
        self._by_file_and_size: dict[tuple[FileInfo, int], list[Window]] = {}  # sorted by start
        self._bytes = 0
        self._running: set[_Fetch] = set()

    def find(self, file: FileInfo, position: int, sizes: Sequence[int]) -> Window | None:
        """The largest window that holds that byte."""
        with self._lock:
            for size in reversed(sizes):
                candidates = self._by_file_and_size.get((file, size), [])
                after = bisect_right(candidates, position, key=_START)
                if after and candidates[after - 1].stop > position:
                    return candidates[after - 1]
        return None

    def claim(self, windows: Iterable[Window]) -> list[CachedWindow]:
        """Say that those windows are wanted. The missing ones go out now, each size together."""
        new_fetches: dict[int, _Fetch] = defaultdict(_Fetch)  # by size
        claimed = []
        with self._lock:
            for window in windows:
                if window not in self._windows:
                    self._add(window, new_fetches[window.size])
                self._windows.move_to_end(window)
                cached = self._windows[window]
                cached.fetch.claims += 1
                claimed.append(cached)
            deliveries = [self._start(fetch) for fetch in new_fetches.values()]
            self._evict()
        for retrieval, deliver in deliveries:
            retrieval.add_done_callback(deliver)  # it takes the lock, and may run at once
        return claimed

    def holds(self, window: Window) -> bool:
        """Whether a window is here or on its way. If so, it counts as used, so that it stays."""
        with self._lock:
            if window in self._windows:
                self._windows.move_to_end(window)
            return window in self._windows

    def drop(self, claimed: Iterable[CachedWindow]) -> None:
        """Take back claims. A claim that is never dropped keeps its window coming."""
        unwanted = []
        with self._lock:
            for cached in claimed:
                cached.fetch.claims -= 1
                if not cached.fetch.claims:
                    unwanted.append(self._end(cached.fetch))
        _cancel(unwanted)

    def drop_all(self) -> None:
        with self._lock:
            unwanted = [self._end(fetch) for fetch in list(self._running)]
        _cancel(unwanted)

    def _start(self, fetch: _Fetch) -> tuple[_Retrieval, Callable[[_Retrieval], None]]:
        """Start a fetch. Return its retrieval, and what must be called when that has ended."""
        try:
            spans = [window.span(self._retriever.geometry) for window in fetch.windows]
            fetch.retrieval = self._retriever.submit(spans)
        except Exception as error:  # its windows are in the cache, so their readers must be told
            fetch.retrieval = forks.Pending()
            fetch.retrieval.set_exception(error)
        self._running.add(fetch)
        return fetch.retrieval, partial(self._deliver, fetch, list(fetch.windows.values()))

    def _deliver(self, fetch: _Fetch, waiting: list[CachedWindow], retrieval: _Retrieval) -> None:
        """Give each window of a fetch that has ended its bytes, or the failure."""
        failure: BaseException | None
        if retrieval.cancelled():
            failure = UsageError("the file was closed during the read; open it again")
        else:
            failure = retrieval.exception()
        with self._lock:
            if not failure:
                for cached, data in zip(waiting, retrieval.result(), strict=True):
                    cached.future.set_result(data)
            self._end(fetch)
        if failure:  # only now, so that a reader who tries again finds the window gone
            for cached in waiting:
                cached.future.set_exception(failure)

    def _end(self, fetch: _Fetch) -> _Retrieval | None:
        """Forget the windows that have not arrived, so that the next reader asks anew.

        Return the retrieval, unless the fetch has been ended before.
        """
        for window, cached in fetch.windows.items():
            if not cached.future.done() and self._windows.get(window) is cached:
                self._remove(window)
        retrieval = fetch.retrieval
        # Otherwise one window in the cache would keep all the others in memory.
        fetch.windows = {}
        fetch.retrieval = None
        self._running.discard(fetch)
        return retrieval

    def _evict(self) -> None:
        while len(self._windows) > CACHE_WINDOWS or (
            self._bytes > self._capacity and len(self._windows) > _FEWEST_WINDOWS
        ):
            self._remove(next(iter(self._windows)))

    def _add(self, window: Window, fetch: _Fetch) -> None:
        cached = CachedWindow(fetch)
        fetch.windows[window] = cached
        self._windows[window] = cached
        self._bytes += window.size
        siblings = self._by_file_and_size.setdefault((window.file, window.size), [])
        insort(siblings, window, key=_START)

    def _remove(self, window: Window) -> None:
        del self._windows[window]
        self._bytes -= window.size
        siblings = self._by_file_and_size[window.file, window.size]
        first_at_that_start = bisect_left(siblings, window.start, key=_START)
        del siblings[siblings.index(window, first_at_that_start)]
        if not siblings:
            del self._by_file_and_size[window.file, window.size]


def _cancel(retrievals: Iterable[_Retrieval | None]) -> None:
    """Cancel retrievals. Do not hold the cache's lock, which each takes to tell its readers."""
    for retrieval in retrievals:
        if retrieval:
            retrieval.cancel()
