"""Where a block waits to be verified. It is stored as it arrives, in column order.

Reordering and trimming depend on the start, so they happen only after the streams have closed. The
client's next call or its hang-up waits for them, so they go over the whole block, whichever of its
bytes are wanted.
"""

import ctypes
import io
import mmap
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Bytes, Span
from pcbr.core.text import format_size

_COPY_BYTES = 1 << 20
_SWAP_BYTES = 128 << 10
_LEAD = 32  # spare bytes before a block, so that even an aligned range has to be moved
_HUGE_BYTES = 32 << 20  # from here on, malloc always maps fresh memory


class FileBlock:
    """In a nameless file in `folder`, by default the system's own for temporary files."""

    def __init__(self, block_length: int, message_bytes: int, folder: Path | None) -> None:
        self._size, self._message_bytes = block_length * message_bytes, message_bytes
        self._folder = folder
        with self._explained():
            if shutil.disk_usage(folder or tempfile.gettempdir()).free < self._size:
                raise OSError(0, "too little room")
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def close(self) -> None:
        self._file.raw.close()  # on a full disk, its buffer would try the failed write again

    def store(self, column: int, messages: Bytes) -> None:
        with self._explained():
            self._file.seek(column * self._message_bytes)
            self._file.write(np.ascontiguousarray(messages).data)
            self._file.flush()

    def pieces(self, span: Span) -> Iterator[memoryview]:
        """The wanted bytes, then empty pieces. Each is valid until the next is asked for."""
        buffer, wanted = memoryview(bytearray(_COPY_BYTES)), len(span.keep)
        first = (span.start * self._message_bytes + span.keep.start) % self._size
        for some in range(first, self._size), range(first):
            self._file.seek(some.start)
            for position in some[::_COPY_BYTES]:
                size = min(wanted, self._file.readinto(buffer[: some.stop - position]))
                wanted -= size
                yield buffer[:size]

    def take(self, span: Span) -> bytes:
        """Fresh memory is the main cost, so as much is touched for the rest of the block."""
        result = io.BytesIO(bytes(len(span.keep)))
        filler = bytes(_COPY_BYTES)
        for piece in self.pieces(span):
            if not result.write(piece):
                with mmap.mmap(-1, _COPY_BYTES, access=mmap.ACCESS_COPY) as fresh:
                    fresh.write(filler)
        return result.getvalue()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            other = "choose another output" if self._folder else "set TMPDIR to another folder"
            raise UsageError(
                f"cannot keep a block of {format_size(self._size)} in "
                f"{self._folder or tempfile.tempdir or 'TMPDIR'} ({error.strerror}); "
                f"make room, or {other}"
            ) from None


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
        skipped, within = divmod(span.keep.start, self._message_bytes)
        rotate(self._messages(), (span.start + skipped) % span.block_length)
        with self._buffer.getbuffer() as view:
            rest = len(view) - _LEAD - within
            view[:rest] = view[_LEAD + within :]
            view[rest : rest + within] = view[rest + _LEAD :]  # the same total for every offset
        self._buffer.truncate(len(span.keep))
        return self._buffer.getvalue()


def rotate(rows: Bytes, turn: int) -> None:
    """Bring rows[turn:] to the front in place. Three reversals move each row twice for any turn."""
    if len(rows) == 1:
        return
    step = max(1, _SWAP_BYTES // rows.shape[1])
    for some in rows[:turn], rows[turn:], rows:
        half = len(some) // 2
        fronts, backs, middle = some[:half], some[::-1][:half], some[half : len(some) - half]
        for first in range(0, half, step):
            front, back = fronts[first : first + step], backs[first : first + step]
            front[:], back[:] = back.copy(), front.copy()
        middle[:] = middle.copy()
