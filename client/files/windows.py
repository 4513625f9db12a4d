"""Ranges of files, fetched as windows of one fixed length, whatever is read.

Windows count from the start of their file. On the dataset's own grid, how many a file touches
would tell where it lies, and a window cached for one file would serve its neighbours.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence

from pcbr.client.retrieval.version import Version
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo
from pcbr.core.geometry import Geometry, whole_number

CACHE_BYTES = 64 << 20
MAX_WINDOW_BYTES = 64 << 20
_CACHE_WINDOWS = 4096

_Window = tuple[FileInfo, int]  # and the offset in that file


def default_window(geometry: Geometry) -> int:
    """Any retrieval costs a pass over the dataset, so a larger dataset needs larger windows."""
    return max(geometry.message_bytes, min(max(geometry.data_bytes // 128, 64 << 10), 32 << 20))


class Windows:
    """Reads files in windows of `size` bytes, through one cache. Safe to share between threads."""

    def __init__(self, version: Version, size: int | None = None) -> None:
        self._version = version
        self.size = (
            default_window(version.geometry) if size is None else whole_number(size, "window")
        )
        if not 1 <= self.size <= MAX_WINDOW_BYTES:
            raise UsageError("the window must be 1 byte to 64 MiB")
        self._capacity = min(max(2, CACHE_BYTES // self.size), _CACHE_WINDOWS)
        self._cache: OrderedDict[_Window, bytes] = OrderedDict()
        self._lock = threading.Lock()

    def _cut(self, wanted: range) -> Iterator[range]:
        """The parts of a range that lie in one window each. An empty range has one, too."""
        for first in range(wanted.start - wanted.start % self.size, wanted.stop or 1, self.size):
            yield range(max(first, wanted.start), min(first + self.size, wanted.stop))

    def read(self, file: FileInfo, start: int | None = None, stop: int | None = None) -> bytes:
        """The file's bytes [start:stop]."""
        return self.read_many([(file, slice(start, stop))])[0]

    def stream(
        self, file: FileInfo, start: int | None = None, stop: int | None = None
    ) -> Iterator[bytes]:
        """The same bytes, a window at a time."""
        for piece in self._cut(range(file.size)[start:stop]):
            yield self.read(file, piece.start, piece.stop)

    def read_many(self, wanted: Iterable[tuple[FileInfo, slice]]) -> list[bytes]:
        """Slices of files. All windows that they lack go out as one batch."""
        plans = []
        for file, part in wanted:
            some = range(file.size)[part]
            # An empty file is fetched like any other small one, or silence would give it away.
            pieces = self._cut(some) if some or not file.size else []
            plans.append([((file, p.start - p.start % self.size), p) for p in pieces])
        windows = self._load([window for plan in plans for window, _ in plan])
        return [
            b"".join(memoryview(windows[w])[p.start - w[1] : p.stop - w[1]] for w, p in plan)
            for plan in plans
        ]

    def _load(self, needed: Sequence[_Window]) -> dict[_Window, bytes]:
        with self._lock:
            windows = {window: self._cache[window] for window in needed if window in self._cache}
        if missing := [window for window in dict.fromkeys(needed) if window not in windows]:
            geometry = self._version.geometry
            spans = [
                geometry.byte_range(file.offset + at, min(self.size, file.size - at), self.size)
                for file, at in missing
            ]
            windows.update(zip(missing, self._version.fetch_many(spans), strict=True))
        with self._lock:
            for window in needed:
                self._cache[window] = windows[window]
                self._cache.move_to_end(window)
            while len(self._cache) > self._capacity:
                self._cache.popitem(last=False)
        return windows
