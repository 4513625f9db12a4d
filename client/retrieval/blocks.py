"""Where a block waits to be verified. It is stored as it arrives, in column order.

Reordering and trimming depend on the start, so they happen only after the streams have closed.
"""

import ctypes
import io
import mmap
import sys
from collections.abc import Iterator
from typing import IO, Protocol

import numpy as np

from pcbr.core.geometry import Bytes, Span

_COPY_BYTES = 1 << 20
_SWAP_BYTES = 128 << 10
_LEAD = 32  # spare bytes before a block, so that even an aligned range has to be moved
_HUGE_BYTES = 32 << 20  # from here on, malloc always maps fresh memory


class Block(Protocol):
    def store(self, column: int, messages: Bytes) -> None: ...


class FileBlock:
    def __init__(self, file: IO[bytes], message_bytes: int) -> None:
        self._file, self._message_bytes = file, message_bytes

    def store(self, column: int, messages: Bytes) -> None:
        self._file.seek(column * self._message_bytes)
        self._file.write(np.ascontiguousarray(messages).data)

    def pieces(self, span: Span) -> Iterator[bytes]:
        """The wanted bytes, which may wrap around the end of the file."""
        size = span.block_length * self._message_bytes
        first = (span.start * self._message_bytes + span.keep.start) % size
        stop = first + len(span.keep)
        for some in range(first, min(stop, size)), range(stop - size):
            self._file.seek(some.start)
            for position in some[::_COPY_BYTES]:
                yield self._file.read(min(_COPY_BYTES, some.stop - position))


class MemoryBlock:
    """Fresh memory costs more than decoding, so the result is the very buffer that was filled."""

    def __init__(self, block_length: int, message_bytes: int) -> None:
        size, self._message_bytes = block_length * message_bytes, message_bytes
        # BytesIO lends out, and then returns, this very object.
        self._buffer = io.BytesIO(bytes(_LEAD + size))
        if sys.platform == "linux" and size >= _HUGE_BYTES:
            page = ctypes.c_void_p(self._messages().ctypes.data & -mmap.PAGESIZE)
            ctypes.CDLL(None).madvise(page, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)

    def _messages(self) -> Bytes:
        flat = np.frombuffer(self._buffer.getbuffer(), np.uint8, offset=_LEAD)
        return flat.reshape(-1, self._message_bytes)

    def store(self, column: int, messages: Bytes) -> None:
        self._messages()[column : column + len(messages)] = messages

    def take(self, span: Span) -> bytes:
        """The next request waits for this, so every start must make about the same work."""
        rotate(self._messages(), span.start % span.block_length)
        with self._buffer.getbuffer() as view:
            view[: len(view) - _LEAD - span.keep.start] = view[_LEAD + span.keep.start :]
        self._buffer.truncate(len(span.keep))
        return self._buffer.getvalue()


def rotate(rows: Bytes, turn: int) -> None:
    """Bring rows[turn:] to the front in place. Three reversals move each row twice for any turn."""
    step = max(1, _SWAP_BYTES // rows.shape[1])
    for some in rows[:turn], rows[turn:], rows:
        fronts, backs = some[: len(some) // 2], some[::-1][: len(some) // 2]
        for first in range(0, len(fronts), step):
            front, back = fronts[first : first + step], backs[first : first + step]
            front[:], back[:] = back, front.copy()
