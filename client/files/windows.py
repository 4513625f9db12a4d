"""Ranges of files, fetched as windows whose lengths say little or nothing about what is read."""

import operator
import os
from collections.abc import Iterable, Sequence
from typing import overload

from pcbr.client.files import ladder
from pcbr.client.files.names import Name, Names
from pcbr.client.files.stand_ins import Located, StandIns
from pcbr.client.files.window_cache import WindowCache
from pcbr.client.files.window_plan import WindowPlanner
from pcbr.client.files.window_stream import WindowStream
from pcbr.client.retrieval.retriever import Retriever
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import Entry, FileInfo

_LONG_RUNS = 4  # the cache has room for this many runs at the top step, with two windows each
# Under adaptive windows an absent name is read as a file of its drawn size class. Past this size
# it passes for a reader who hangs up, or one mistyped name could download gigabytes.
_LARGEST_STAND_IN_BYTES = 64 << 20


class Windows:
    """Reads files through one cache of windows. Safe to share between threads.

    A file is given as a `FileInfo` or by its name. A name that is no file causes the retrievals
    that a file would, and fails only then.

    Attributes:
        sizes: the lengths that a window can have, ascending.
    """

    def __init__(
        self,
        version: Retriever,
        largest_file: int,
        window: ladder.WindowSetting,
        names: Names | None = None,
    ) -> None:
        """Use `Client.windows`. These parameters are released, so `names` has to be optional."""
        window = ladder.parse_window(window)
        self.sizes = ladder.window_sizes(
            window, version.geometry, largest_file, version.region_bytes
        )
        adaptive = window == ladder.ADAPTIVE
        least_cache_bytes = _LONG_RUNS * 2 * self.sizes[-1] if adaptive else 0
        self._adaptive = adaptive
        self._names = names or Names(version, StandIns())
        self._cache = WindowCache(version, least_cache_bytes)
        self._planner = WindowPlanner(self._cache, self.sizes, adaptive, largest_file)

    def stat(self, name: Name) -> FileInfo:
        """The file of that name, for a reader who will ask for its bytes later.

        Adaptive windows skip the look-up of a name that they remember.
        """
        found = self._names.recall(name) if self._adaptive else None
        if found is None:
            (found,) = self._names.find_and_remember([name])
        located = self._names.locate(name, found, largest_stand_in=0)
        located.raise_if_missing()
        return located.file

    def read(
        self, file: FileInfo | Name, start: int | None = None, stop: int | None = None
    ) -> bytes:
        """The file's bytes [start:stop]."""
        part = _checked(slice(start, stop))
        (located,) = self._locate([(file, [part])])
        (data,) = self._read([(located.file, part)])
        located.raise_if_missing()
        return data

    @overload
    def read_many(self, wanted: Iterable[tuple[FileInfo, slice]]) -> list[bytes]: ...

    @overload
    def read_many(
        self, wanted: Iterable[tuple[FileInfo | Name, slice]]
    ) -> list[bytes | UsageError]: ...

    def read_many(
        self, wanted: Iterable[tuple[FileInfo | Name, slice]]
    ) -> list[bytes] | list[bytes | UsageError]:
        """Slices of files, as one batch. For a name that is no file, the list holds the error."""
        reads = list(wanted)
        parts = [_checked(part) for _, part in reads]
        located = self._locate(
            [(file, [part]) for (file, _), part in zip(reads, parts, strict=True)]
        )
        files = [each.file for each in located]
        results = self._read(list(zip(files, parts, strict=True)))
        return [each.error or data for each, data in zip(located, results, strict=True)]

    def stream(
        self, file: FileInfo | Name, start: int | None = None, stop: int | None = None
    ) -> WindowStream:
        """The file's bytes [start:stop], a window at a time."""
        return self.stream_many(file, [slice(start, stop)])

    def stream_many(self, file: FileInfo | Name, parts: Iterable[slice]) -> WindowStream:
        """Several slices of one file, one after the other. No piece holds bytes of two."""
        checked = [_checked(part) for part in parts]
        (located,) = self._locate([(file, checked)])
        return WindowStream(self._cache, self._planner, located, checked)

    def close(self) -> None:
        """Stop fetching the windows that are on their way."""
        self._cache.drop_all()

    def _bytes_in_window(self, file: FileInfo, position: int) -> int:
        return self._planner.bytes_in_window(file, position)

    def _locate(self, reads: Sequence[tuple[FileInfo | Name, Sequence[slice]]]) -> list[Located]:
        """The file, or stand-in, for each read. Names that must be looked up go out as one batch.

        A look-up that is skipped shows that a name was repeated. Adaptive windows accept that.
        Fixed ones skip look-ups only if the servers then see nothing at all.
        """
        files = [file for file, _ in reads]
        if not all(isinstance(file, FileInfo | str | bytes | os.PathLike) for file in files):
            raise UsageError("give the file's name, or the FileInfo that `stat` returns for it")
        known = [self._recall(file) for file in files]
        slices = [parts for _, parts in reads]
        if not self._adaptive and not self._is_all_cached(known, slices):
            # The servers will see this call anyway, so every name is looked up again.
            known = [Located(file) if isinstance(file, FileInfo) else None for file in files]

        unknown = [
            file
            for file, located in zip(files, known, strict=True)
            if located is None and not isinstance(file, FileInfo)
        ]
        looked_up = map(self._located, unknown, self._names.find_and_remember(unknown))
        return [located or next(looked_up) for located in known]

    def _recall(self, file: FileInfo | Name) -> Located | None:
        if isinstance(file, FileInfo):
            return Located(file)
        found = self._names.recall(file)
        return None if found is None else self._located(file, found)

    def _located(self, name: Name, found: Entry | UsageError) -> Located:
        largest_stand_in = _LARGEST_STAND_IN_BYTES if self._adaptive else 0
        return self._names.locate(name, found, largest_stand_in)

    def _is_all_cached(
        self, files: Sequence[Located | None], slices: Sequence[Sequence[slice]]
    ) -> bool:
        for located, parts in zip(files, slices, strict=True):
            if located is None:
                return False
            reads = (read for part in parts for read in self._planner.plan(located.file, part))
            if not all(self._cache.holds(read.window) for read in reads):
                return False
        return True

    def _read(self, wanted: Sequence[tuple[FileInfo, slice]]) -> list[bytes]:
        """Slices of files. All windows that the cache lacks go out together."""
        plans = [list(self._planner.plan(file, _as_whole(part))) for file, part in wanted]
        last_reads = [plan[-1] for plan in plans if plan]
        windows = [read.window for plan in plans for read in plan]
        windows += [window for read in last_reads for window in read.ahead_at_once()]
        claims = self._cache.claim(windows)
        cached = iter(claims)
        results = []
        try:
            for plan in plans:
                pieces = [memoryview(next(cached).future.result())[read.wanted] for read in plan]
                results.append(b"".join(pieces))
        except BaseException:
            self._cache.drop(claims)
            raise
        self._cache.claim(read.ahead for read in last_reads if read.ahead)
        return results


def _as_whole(part: slice) -> slice:
    """Mark a slice from 0 to the end as the whole file, for a reader who waits for all of it."""
    return slice(None) if part == slice(0, None) else part


def _checked(part: slice) -> slice:
    """The slice with Python's own integers. A bad one is refused before any name is looked up."""
    if part.step not in (None, 1):
        raise UsageError("a slice of a file can have no step")
    bounds = [None if each is None else operator.index(each) for each in (part.start, part.stop)]
    return slice(*bounds)
