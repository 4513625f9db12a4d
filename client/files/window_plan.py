"""Which windows a read needs.

Fixed windows lie on a grid that counts from the start of their file. On the dataset's own grid, how
many a file touches would tell where it lies, and one file's window would serve its neighbours. Only
a read that is counted from the file's end has its windows begin where it does.

Adaptive windows lie on no grid. A run's first window begins where its first read does. Each of the
others begins where the one before it ends, a step up the ladder. So a run's windows follow from its
length alone, and readers need no state: whoever goes on from a window's end continues its run.
A read of a whole file begins at the step that holds the file, so a small file is one window.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from pcbr.client.files import ladder
from pcbr.client.files.window_cache import CACHE_WINDOWS, Window, WindowCache
from pcbr.client.network import forks
from pcbr.core.formats.index import FileInfo
from pcbr.core.formats.summary import size_power


class WindowRead(NamedTuple):
    """One window of a read."""

    window: Window
    wanted: slice  # of the window's bytes
    ahead: Window | None  # the window to fetch while this one is consumed
    of_stated_length: bool  # whether the read says how long it is

    def ahead_at_once(self) -> list[Window]:
        """The window ahead, if it should go out together with this one.

        A short one hides a round trip. A long one would only take this one's share of the link.
        """
        if self.ahead and self.ahead.size <= ladder.STEEP_BYTES:
            return [self.ahead]
        return []


class WindowPlanner:
    """Cuts reads into windows, given those that a cache holds. Safe to share between threads."""

    def __init__(
        self, cache: WindowCache, sizes: tuple[int, ...], adaptive: bool, largest_file: int
    ) -> None:
        self._cache = cache
        self._sizes = sizes
        self._adaptive = adaptive
        self._largest_file = largest_file
        self._read_to_the_end: OrderedDict[FileInfo, None] = OrderedDict()  # used as a set
        self._lock = forks.lock()

    def plan(self, file: FileInfo, part: slice) -> Iterator[WindowRead]:
        """The windows for that slice of the file, in order."""
        wanted = range(file.size)[part]
        if self._only_confirms_the_end(file, part, wanted):
            return
        length = self._stated_length(part)
        covered = self._covered(file, part, length)
        if not covered:
            return
        counts_from_the_end = (part.start or 0) < 0
        in_a_run = False
        if self._is_whole_file(file, part):
            window = self._first_window_of_whole_file(file)
        elif counts_from_the_end and not self._adaptive:
            # On the grid, the number of windows would tell something of the file's size.
            window = Window(file, covered.start, self._sizes[0])
        else:
            window, in_a_run = self._first_window(file, covered.start, length or 1)
        while window.start < covered.stop:
            following = self._window_after(window)
            ahead = following if in_a_run else None
            yield WindowRead(window, _within(window, wanted), ahead, length is not None)
            window = following
            in_a_run = self._adaptive

    def bytes_in_window(self, file: FileInfo, position: int) -> int:
        """How much can be read from that position for the price of one byte."""
        window, _ = self._first_window(file, position, 1)
        return window.stop - position

    def _stated_length(self, part: slice) -> int | None:
        """The length of a read, if it can be told without the file's size.

        A length above both the largest file and the largest window can only mean "the rest".
        """
        start = part.start or 0
        if part.stop == 0:
            return 0
        if start < 0:
            length = min(0, part.stop or 0) - start
        elif part.stop is not None and part.stop > 0:
            length = part.stop - start
        else:
            return None
        if length > max(self._largest_file, ladder.MAX_WINDOW_BYTES):
            return None
        return max(0, int(length))

    def _covered(self, file: FileInfo, part: slice, length: int | None) -> range:
        """The positions whose windows a read fetches, even where the file has no bytes.

        A read of a stated length covers what it would in the largest file. Any other covers at
        least one position, since silence would show that the file ends there.
        """
        if length == 0:
            return range(0)
        if not self._adaptive and self._sizes[0] >= self._largest_file:
            # One window holds any file. Only a read at the largest file's end would need a second.
            return range(1)
        first = part.start or 0
        if first < 0:
            first = max(0, file.size + first)
        if length is None:
            stop = range(file.size)[part].stop
        else:
            stop = min(first + length, self._largest_file)
        return range(first, max(stop, first + 1))

    def _is_whole_file(self, file: FileInfo, part: slice) -> bool:
        """Whether adaptive windows should take the file in one go, or as nearly as they can.

        A read of a long file that names its start may be a player's, which can stop anywhere.
        """
        if not self._adaptive or part.stop is not None:
            return False
        return part.start is None or (part.start == 0 and file.size <= ladder.STEEP_BYTES)

    def _first_window_of_whole_file(self, file: FileInfo) -> Window:
        """The lowest step that holds the file, up to STEEP_BYTES, or a larger one that is here.

        The step must hold the file's whole size class. An absent name draws only a class, so a step
        that only some files of a class took would show that the name exists.
        """
        class_size = 1 << size_power(file.size)
        size = ladder.lowest_step(self._sizes, min(class_size, ladder.STEEP_BYTES))
        held = self._cache.find(file, 0, self._sizes)
        if held and held.size >= size:
            return held
        return Window(file, 0, size)

    def _first_window(self, file: FileInfo, position: int, length: int) -> tuple[Window, bool]:
        """The window in which a read begins, and whether the reader has run on into it."""
        smallest = self._sizes[0]
        if not self._adaptive:
            return Window(file, position - position % smallest, smallest), False

        held = self._cache.find(file, position, self._sizes)
        if held:
            near_its_start = position < held.start + smallest  # players skip a little as they go
            return held, near_its_start and self._continues_a_run(held)

        before = self._cache.find(file, position - 1, self._sizes)
        if before and before.stop == position:
            return self._window_after(before), True
        if before:  # another thread has just claimed a window that holds both bytes
            return before, True
        return Window(file, position, ladder.lowest_step(self._sizes, length)), False

    def _continues_a_run(self, window: Window) -> bool:
        before = self._cache.find(window.file, window.start - 1, self._sizes)
        return before is not None and self._window_after(before) == window

    def _window_after(self, window: Window) -> Window:
        size, run_bytes = ladder.climb(self._sizes, window.size, window.run_bytes)
        return Window(window.file, window.stop, size, run_bytes)

    def _only_confirms_the_end(self, file: FileInfo, part: slice, wanted: range) -> bool:
        """Whether this read begins at the file's end, right after one that reached it.

        That is how every loop of reads ends, and it fetches nothing.
        """
        with self._lock:
            if file in self._read_to_the_end and part.start == file.size:
                return True
            self._read_to_the_end.pop(file, None)
            if wanted and wanted.stop == file.size:
                self._read_to_the_end[file] = None
                if len(self._read_to_the_end) > CACHE_WINDOWS:
                    self._read_to_the_end.popitem(last=False)
        return False


def _within(window: Window, wanted: range) -> slice:
    """The wanted positions of a file, as a slice of one window's bytes."""
    return slice(max(0, wanted.start - window.start), max(0, wanted.stop - window.start))
