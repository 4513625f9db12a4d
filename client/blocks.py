"""Where a block waits to be verified. It is stored as it arrives, in column order.

Reordering and trimming depend on the start, so they happen only after the streams have closed.
"""

import ctypes
import io
import mmap
from collections.abc import Iterator
from typing import IO, Protocol

import numpy as np

from pcbr.core.geometry import Bytes, Span

_COPY_BYTES = 1 << 20
_HUGE_BYTES = 32 << 20  # from here on, malloc always maps fresh memory


class Block(Protocol):
    def store(self, column: int, messages: Bytes) -> None: ...


def _first_kept(span: Span, message_bytes: int) -> int:
    """Where the wanted bytes begin in the stored block. They may wrap around its end."""
    return (span.start * message_bytes + span.keep.start) % (span.block_length * message_bytes)


class FileBlock:
    def __init__(self, file: IO[bytes], message_bytes: int) -> None:
        self._file, self._message_bytes = file, message_bytes

    def store(self, column: int, messages: Bytes) -> None:
        self._file.seek(column * self._message_bytes)
        self._file.write(np.ascontiguousarray(messages).data)

    def pieces(self, span: Span) -> Iterator[bytes]:
        first, size = _first_kept(span, self._message_bytes), self._file.seek(0, io.SEEK_END)
        stop = first + len(span.keep)
        for some in range(first, min(stop, size)), range(stop - size):
            self._file.seek(some.start)
            for position in some[::_COPY_BYTES]:
                yield self._file.read(min(_COPY_BYTES, some.stop - position))


class MemoryBlock:
    """Fresh memory costs more than decoding, so the result is the very buffer that was filled."""

    def __init__(self, block_length: int, message_bytes: int) -> None:
        size, self._message_bytes = block_length * message_bytes, message_bytes
        self._buffer = io.BytesIO(bytes(size))  # it lends out, and finally returns, this object
        if size >= _HUGE_BYTES and hasattr(mmap, "MADV_HUGEPAGE"):
            page = ctypes.c_void_p(self._array().ctypes.data & -mmap.PAGESIZE)
            ctypes.CDLL(None).madvise(page, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)

    def _array(self) -> Bytes:
        return np.frombuffer(self._buffer.getbuffer(), np.uint8)

    def store(self, column: int, messages: Bytes) -> None:
        self._array().reshape(-1, self._message_bytes)[column : column + len(messages)] = messages

    def take(self, span: Span) -> bytes:
        rotate(self._buffer.getbuffer(), _first_kept(span, self._message_bytes))
        self._buffer.truncate(len(span.keep))
        return self._buffer.getvalue()


def rotate(view: memoryview, turn: int, spare_bytes: int = _COPY_BYTES) -> None:
    """Bring view[turn:] to the front in place, by Gries and Mills's block swaps."""
    while (shorter := min(turn, len(view) - turn)) > spare_bytes:
        for first in range(0, shorter, spare_bytes):
            left = view[turn - shorter + first : turn][:spare_bytes]
            right = view[turn + first :][: len(left)]
            aside = bytes(left)
            left[:], right[:] = right, aside
        view, turn = (view[turn:], turn) if shorter == turn else (view[:turn], turn - shorter)
    rest = len(view) - turn
    if turn == shorter:
        view[:rest], view[rest:] = view[turn:], bytes(view[:turn])
    else:
        view[rest:], view[:rest] = view[:turn], bytes(view[turn:])
