"""Ranges of files, fetched as windows of one fixed length, whatever is read.

Windows count from the start of their file. On the dataset's own grid, how many a file touches
would tell where it lies, and a window cached for one file would serve its neighbours.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence

from pcbr.client.network import forks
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
        self._finished: OrderedDict[FileInfo, None] = OrderedDict()  # last read to their ends
        self._lock = forks.lock()

    def read(self, file: FileInfo, start: int | None = None, stop: int | None = None) -> bytes:
        """The file's bytes [start:stop]."""
        return self.read_many([(file, slice(start, stop))])[0]

    def stream(
        self, file: FileInfo, start: int | None = None, stop: int | None = None
    ) -> Iterator[bytes]:
        """The same bytes, a window at a time."""
        for window, piece in self._plan(file, slice(start, stop)):
            yield self._load([window])[window][piece]

    def read_many(self, wanted: Iterable[tuple[FileInfo, slice]]) -> list[bytes]:
        """Slices of files. All windows that they lack go out as one batch."""
        plans = [list(self._plan(file, part)) for file, part in wanted]
        windows = self._load([window for plan in plans for window, _ in plan])
        return [b"".join(memoryview(windows[w])[piece] for w, piece in plan) for plan in plans]

    def _plan(self, file: FileInfo, part: slice) -> Iterator[tuple[_Window, slice]]:
        """The windows that a read touches, and its bytes in each."""
        wanted = range(file.size)[part]
        touched = wanted or self._stand_in(file, part)
        with self._lock:
            if file in self._finished and part.start == file.size:
                return  # the reader has merely run into the end
            self._finished.pop(file, None)
            if wanted and wanted.stop == file.size:
                self._finished[file] = None
                if len(self._finished) > _CACHE_WINDOWS:
                    self._finished.popitem(last=False)
        for at in range(touched.start - touched.start % self.size, touched.stop, self.size):
            piece = slice(max(0, wanted.start - at), wanted.stop - at) if wanted else slice(0)
            yield (file, at), piece

    def _stand_in(self, file: FileInfo, part: slice) -> range:
        """A read that finds nothing costs what it would in the largest file. Silence would tell."""
        first = max(0, part.start or 0)
        if part.stop is not None and 0 <= part.stop <= first:
            return range(0)
        if part.stop is None or not first:  # an empty file passes for a small one
            return range(first, first + 1)
        return range(first, max(first + 1, min(part.stop, self._version.index.largest)))

    def _load(self, needed: Sequence[_Window]) -> dict[_Window, bytes]:
        with self._lock:
            windows = {window: self._cache[window] for window in needed if window in self._cache}
        if missing := [window for window in dict.fromkeys(needed) if window not in windows]:
            geometry = self._version.geometry
            spans = [
                geometry.byte_range(
                    file.offset + at, min(self.size, max(0, file.size - at)), self.size
                )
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
