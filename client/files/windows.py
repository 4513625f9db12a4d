"""Ranges of files, fetched as windows whose lengths say little or nothing about what is read.

Fixed windows lie on a grid that counts from the start of their file. On the dataset's own grid, how
many a file touches would tell where it lies, and one file's window would serve its neighbours.

Adaptive windows lie on no grid. A run's first begins where its first read does, and each of the
others where the one before it ends, a step up the ladder. So a run's windows follow from its length
alone, and readers need no state: whoever goes on from a window's end is its run.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

from pcbr.client.files import ladder
from pcbr.client.files.store import CACHE_WINDOWS, Slot, Store, Window
from pcbr.client.network import forks
from pcbr.client.retrieval.version import Version
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo

_LONG_RUNS = 4  # at the top step, whose two windows each the cache has room for


class _Piece(NamedTuple):
    window: Window
    wanted: slice  # of the window's bytes
    ahead: Window | None  # to be on its way while this one is consumed

    def first_claims(self) -> list[Window]:
        """A short window ahead hides a round trip. A long one would only take this one's share."""
        if self.ahead and self.ahead.size <= ladder.STEEP_BYTES:
            return [self.window, self.ahead]
        return [self.window]


class Windows:
    """Reads files through one cache of windows. Safe to share between threads.

    Attributes:
        sizes: the lengths that a window can have, ascending.
    """

    def __init__(self, version: Version, largest_file: int, window: ladder.WindowSetting) -> None:
        self._adaptive = (window := ladder.parse_window(window)) == ladder.ADAPTIVE
        self.sizes = (
            ladder.ladder(version.geometry, largest_file)
            if self._adaptive
            else (int(window or ladder.fixed_size(version.geometry, largest_file)),)
        )
        runs = _LONG_RUNS * 2 * self.sizes[-1] if self._adaptive else 0
        self._store, self._largest_file = Store(version, runs), largest_file
        self._finished: OrderedDict[FileInfo, None] = OrderedDict()  # last read to their ends
        self._lock = forks.lock()

    def read(self, file: FileInfo, start: int | None = None, stop: int | None = None) -> bytes:
        """The file's bytes [start:stop]."""
        return self.read_many([(file, slice(start, stop))])[0]

    def read_many(self, wanted: Iterable[tuple[FileInfo, slice]]) -> list[bytes]:
        """Slices of files. All windows that they lack go out together."""
        plans = [list(self._plan(file, part)) for file, part in wanted]
        needed = [piece.window for plan in plans for piece in plan]
        lasts = [plan[-1] for plan in plans if plan and plan[-1].ahead]
        claims = self._store.claim([*needed, *(w for each in lasts for w in each.first_claims())])
        try:
            slots = iter(claims)
            results = [
                b"".join([memoryview(next(slots).future.result())[piece.wanted] for piece in plan])
                for plan in plans
            ]
        except BaseException:
            self._store.drop(claims)
            raise
        self._store.claim(each.ahead for each in lasts if each.ahead)
        return results

    def stream(
        self, file: FileInfo, start: int | None = None, stop: int | None = None
    ) -> "_Stream":
        """The same bytes, a window at a time. Any thread may `close` it, to stop the fetching."""
        return _Stream(self._store, self._plan(file, slice(start, stop)))

    def close(self) -> None:
        """Stop fetching the windows that are on their way."""
        self._store.drop_all()

    def _room(self, file: FileInfo, position: int) -> int:
        """How much can be read from there for the price of one byte."""
        return self._first(file, position, 1)[0].stop - position

    def _plan(self, file: FileInfo, part: slice) -> Iterator[_Piece]:
        if not isinstance(file, FileInfo):
            raise UsageError("give the file as `stat` returns it, not its name or a folder")
        wanted = range(file.size)[part]
        if self._runs_into_the_end(file, part, wanted):
            return
        touched = wanted or self._stand_in(part)
        if not touched:
            return
        window, running = self._first(file, touched.start, _asked_length(part))
        while window.start < touched.stop:
            own = slice(max(0, wanted.start - window.start), wanted.stop - window.start)
            following = self._after(window)
            yield _Piece(window, own if wanted else slice(0), following if running else None)
            window, running = following, self._adaptive

    def _first(self, file: FileInfo, position: int, length: int) -> tuple[Window, bool]:
        """The window in which a read begins, and whether the reader has run on into it."""
        if not self._adaptive:
            return Window(file, position - position % self.sizes[0], self.sizes[0]), False
        if window := self._store.find(file, position, self.sizes):
            just_in = position < window.start + self.sizes[0]  # players skip a little as they go
            before = self._store.find(file, window.start - 1, self.sizes) if just_in else None
            return window, before is not None and self._after(before) == window
        if before := self._store.find(file, position - 1, self.sizes):
            # Another thread may have just claimed one that holds both bytes.
            return self._after(before) if before.stop == position else before, True
        size = next((size for size in self.sizes if size >= length), self.sizes[-1])
        return Window(file, position, size), False

    def _after(self, window: Window) -> Window:
        return Window(window.file, window.stop, *ladder.climb(self.sizes, window.size, window.run))

    def _runs_into_the_end(self, file: FileInfo, part: slice, wanted: range) -> bool:
        with self._lock:
            if file in self._finished and part.start == file.size:
                return True
            self._finished.pop(file, None)
            if wanted and wanted.stop == file.size:
                self._finished[file] = None
                if len(self._finished) > CACHE_WINDOWS:
                    self._finished.popitem(last=False)
        return False

    def _stand_in(self, part: slice) -> range:
        """A read that finds nothing costs what it would in the largest file. Silence would tell."""
        first = max(0, part.start or 0)
        if part.stop is not None and 0 <= part.stop <= first:
            return range(0)
        if not self._adaptive and self.sizes[0] >= self._largest_file:
            return range(1)  # or the largest file's end alone would lie in a second window
        if part.stop is None or not first:  # an empty file passes for a small one
            return range(first, first + 1)
        return range(first, max(first + 1, min(part.stop, self._largest_file)))


def _asked_length(part: slice) -> int:
    """As far as it is known without the file's size."""
    start, stop = part.start or 0, part.stop
    if start < 0:
        return int(min(0, stop or 0) - start)
    return int(stop - start) if stop is not None and stop > 0 else 1


class _Stream:
    def __init__(self, store: Store, plan: Iterator[_Piece]) -> None:
        self._store, self._plan, self._lock = store, plan, forks.lock()
        self._claims: list[Slot] = []

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        with self._lock:
            if not (piece := next(self._plan, None)):
                self._claims = []  # not dropped: the reader may ask for what follows
                raise StopIteration
            earlier = self._claims
            self._claims = claims = self._store.claim(piece.first_claims())
            self._store.drop(earlier)
        data = claims[0].future.result()
        with self._lock:
            if piece.ahead and self._claims:
                self._claims += self._store.claim([piece.ahead])
        return data[piece.wanted]

    def close(self) -> None:
        with self._lock:
            self._store.drop(self._claims)
            self._claims, self._plan = [], iter(())
