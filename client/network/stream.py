"""The answers of one call, as bytes to read."""

from collections.abc import Callable, Iterator

import numpy as np

from pcbr.core.geometry import Bytes


class Stream:
    """The bytes of one call's answers.

    `pieces` raises if the answers are shorter or longer than expected, so a reader need not check.
    `close` cancels the call, and may be called from any thread.
    """

    def __init__(self, pieces: Iterator[memoryview], close: Callable[[], object]) -> None:
        self.pieces = pieces
        self.close = close
        self._unread: Bytes = np.empty(0, np.uint8)  # the rest of the latest piece

    def read(self, size: int) -> Bytes:
        """The next `size` bytes. They are copied only if they lie in several pieces."""
        first_part = self._read_from_one_piece(size)
        if len(first_part) == size:
            return first_part
        result = np.empty(size, np.uint8)
        filled = len(first_part)
        result[:filled] = first_part
        del first_part  # It would keep its whole piece in memory.
        while filled < size:
            part = self._read_from_one_piece(size - filled)
            result[filled : filled + len(part)] = part
            filled += len(part)
        return result

    def finish(self) -> None:
        """Wait for the end of the call, which fails if anything follows the answers."""
        next(self.pieces, None)
        self._unread = np.empty(0, np.uint8)  # Even an empty view would keep the last piece.

    def _read_from_one_piece(self, max_size: int) -> Bytes:
        if len(self._unread) == 0:
            self._unread = np.frombuffer(next(self.pieces), np.uint8)
        part = self._unread[:max_size]
        self._unread = self._unread[max_size:]
        return part
