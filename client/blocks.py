"""Where a block waits to be verified. It is stored as it arrives, in column order.

Reordering and trimming depend on the start, so they happen only after the streams have closed.
"""

from collections.abc import Iterator
from typing import IO, Protocol

import numpy as np

from pcbr.core.geometry import Bytes, Span

_COPY_BYTES = 1 << 20


class Block(Protocol):
    def store(self, column: int, messages: Bytes) -> None: ...


def _kept_ranges(span: Span, message_bytes: int) -> tuple[range, range]:
    """Where the wanted bytes lie in the stored block: they may wrap around its end."""
    size = span.block_length * message_bytes
    first = (span.start * message_bytes + span.keep.start) % size
    stop = first + len(span.keep)
    return range(first, min(stop, size)), range(max(0, stop - size))


class MemoryBlock:
    def __init__(self, block_length: int, message_bytes: int) -> None:
        self._messages = np.empty((block_length, message_bytes), np.uint8)

    def store(self, column: int, messages: Bytes) -> None:
        self._messages[column : column + len(messages)] = messages

    def kept(self, span: Span) -> bytes:
        flat = self._messages.reshape(-1).data
        ranges = _kept_ranges(span, self._messages.shape[1])
        return b"".join(flat[some.start : some.stop] for some in ranges)


class FileBlock:
    def __init__(self, file: IO[bytes], message_bytes: int) -> None:
        self._file, self._message_bytes = file, message_bytes

    def store(self, column: int, messages: Bytes) -> None:
        self._file.seek(column * self._message_bytes)
        self._file.write(np.ascontiguousarray(messages).data)

    def kept(self, span: Span) -> Iterator[bytes]:
        for some in _kept_ranges(span, self._message_bytes):
            self._file.seek(some.start)
            for first in some[::_COPY_BYTES]:
                yield self._file.read(min(_COPY_BYTES, some.stop - first))
