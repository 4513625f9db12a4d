"""The answers of one call, as bytes to read."""

from collections.abc import Callable, Iterator

import numpy as np

from pcbr.core.geometry import Bytes


class Stream:
    """The bytes of one call's answers, which are known to have exactly the expected length."""

    def __init__(self, pieces: Iterator[memoryview], cancel: Callable[[], object]) -> None:
        self.pieces, self.close = pieces, cancel
        self._rest: Bytes = np.empty(0, np.uint8)

    def read(self, size: int) -> Bytes:
        if not len(self._rest):
            self._rest = np.frombuffer(next(self.pieces), np.uint8)
        if len(self._rest) >= size:
            result, self._rest = self._rest[:size], self._rest[size:]
            return result
        result, filled = np.empty(size, np.uint8), 0
        while filled < size:
            part = self.read(min(size - filled, len(self._rest) or 1))
            result[filled : filled + len(part)] = part
            filled += len(part)
        return result

    def finish(self) -> None:
        """Wait for the end of the call, which fails if anything follows the answers."""
        next(self.pieces, None)
        self._rest = np.empty(0, np.uint8)  # an empty view would keep the last response
