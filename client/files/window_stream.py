"""Ranges of one file, handed over a window at a time."""

from collections import deque
from collections.abc import Iterator, Sequence
from copy import copy
from typing import Self

from pcbr.client.files.stand_ins import Located
from pcbr.client.files.window_cache import CachedWindow, WindowCache
from pcbr.client.files.window_plan import WindowPlanner, WindowRead
from pcbr.client.network import forks
from pcbr.core.errors import PcbrError

# Windows that go out together are in memory together, and the first byte waits for all of them.
_GROUP_BYTES = 16 << 20
_GROUP_WINDOWS = 1024


class WindowStream:
    """An iterator of bytes. Any thread may `close` it, to stop the fetching.

    The windows of a range of a stated length go out together, in groups of up to 16 MiB. Those of
    an open-ended range go out one by one, since its reader may stop anywhere.

    Attributes:
        file: the file that is read, or None if the name is no file. Then iterating makes the
            retrievals that a file would, yields nothing, and raises the reason.
    """

    def __init__(
        self, cache: WindowCache, planner: WindowPlanner, located: Located, parts: Sequence[slice]
    ) -> None:
        file = located.file
        self.file = None if located.error else file
        self._cache = cache
        self._located = located
        self._planned: Iterator[WindowRead]
        self._planned = (read for part in parts for read in planner.plan(file, part))
        self._under_way: deque[tuple[WindowRead, CachedWindow]] = deque()
        self._claims: list[CachedWindow] = []
        self._bytes_left = 0  # none of a stand-in's bytes are handed over
        if self.file:
            self._bytes_left = sum(len(range(file.size)[part]) for part in parts)
        self._failure: PcbrError | None = None
        self._lock = forks.lock()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        if self._failure:
            raise copy(self._failure)  # going on would leave a hole where the failed window was
        try:
            return self._next_piece()
        except PcbrError as error:
            self._failure = copy(error)
            self.close()
            raise

    def _next_piece(self) -> bytes:
        data = self._receive()
        self._bytes_left -= len(data or b"")
        if self._bytes_left <= 0:
            # A reader hangs up once it has the last byte. Windows past the file's end must be in
            # by then, or calling them off would show where the file ends.
            while self._receive() is not None:
                pass
            self._located.raise_if_missing()
        if data is None:
            raise StopIteration
        return data

    def close(self) -> None:
        with self._lock:
            self._cache.drop(self._claims)
            self._claims = []
            self._planned = iter(())
            self._under_way.clear()

    def _receive(self) -> bytes | None:
        """The wanted bytes of the next window, or None after the last."""
        with self._lock:
            if not self._under_way:
                self._send_next_group()
            if not self._under_way:
                return None
            read, cached = self._under_way.popleft()
        data = cached.future.result()
        with self._lock:
            is_open = bool(self._claims)
            if is_open and read.ahead and not self._under_way:
                self._claims += self._cache.claim([read.ahead])
        return data[read.wanted]

    def _send_next_group(self) -> None:
        group = self._next_group()
        if not group:
            self._claims = []  # they are not dropped, since the reader may ask for what follows
            return
        earlier_claims = self._claims
        windows = [read.window for read in group]
        self._claims = self._cache.claim(windows + group[-1].ahead_at_once())
        self._cache.drop(earlier_claims)
        self._under_way.extend(zip(group, self._claims, strict=False))

    def _next_group(self) -> list[WindowRead]:
        """The next windows that go out together.

        A group is full only with two windows or more, so that a short range is never split.
        """
        group: list[WindowRead] = []
        group_bytes = 0
        for read in self._planned:
            group.append(read)
            group_bytes += read.window.size
            is_full = group_bytes >= _GROUP_BYTES or len(group) == _GROUP_WINDOWS
            if not read.of_stated_length or (is_full and len(group) >= 2):
                break
        return group
