"""Where a block waits to be verified: in memory, or in a temporary file.

A block is stored as it arrives, in column order. Reordering and trimming depend on the secret
start, so they happen only after the streams have closed. A server can still time them, through the
client's next call or its hang-up. So they go over the whole block, whichever bytes are wanted.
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
_SPARE_BYTES = 32  # These lie before a block, so that even an aligned range has to be moved.
_HUGE_BYTES = 32 << 20  # From this size on, malloc always maps fresh memory.


class FileBlock:
    """A block in a nameless file in `folder`, or in the system's temporary folder if it is None."""

    def __init__(self, block_length: int, message_bytes: int, folder: Path | None) -> None:
        self._size = block_length * message_bytes
        self._message_bytes = message_bytes
        self._folder = folder
        # The first message of the extent that the block comes from. Columns count from there.
        self.first_message = 0
        with self._explaining_disk_errors():
            free_bytes = shutil.disk_usage(folder or tempfile.gettempdir()).free
            if free_bytes < self._size:
                raise OSError(0, "too little room")
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def close(self) -> None:
        # Closing the buffered file would flush it, and so repeat a write that found the disk full.
        self._file.raw.close()

    def store(self, column: int, messages: Bytes) -> None:
        with self._explaining_disk_errors():
            self._file.seek(column * self._message_bytes)
            self._file.write(np.ascontiguousarray(messages).data)
            self._file.flush()

    def pieces(self, span: Span) -> Iterator[memoryview]:
        """Yield the wanted bytes in parts, and then an empty part for each further read.

        The whole file is read: from the first wanted byte to the end, and then from the beginning.
        Each part is valid only until the next one is asked for.
        """
        buffer = memoryview(bytearray(_COPY_BYTES))
        still_wanted = len(span.keep)
        start = span.start - self.first_message
        first_wanted = (start * self._message_bytes + span.keep.start) % self._size
        for stretch in (range(first_wanted, self._size), range(first_wanted)):
            self._file.seek(stretch.start)
            for position in stretch[::_COPY_BYTES]:
                read_bytes = self._file.readinto(buffer[: stretch.stop - position])
                kept_bytes = min(still_wanted, read_bytes)
                still_wanted -= kept_bytes
                yield buffer[:kept_bytes]

    def cut(self, span: Span) -> bytes:
        """The wanted bytes of a shorter block, from a file that holds all messages.

        That block is read whole, however little of it is wanted.
        """
        self._file.seek(span.start * self._message_bytes)
        block = self._file.read(span.block_length * self._message_bytes)
        return block[span.keep.start : span.keep.stop]

    def take(self, span: Span) -> bytes:
        """The wanted bytes, in memory.

        Touching fresh memory is the main cost, so as much is touched for the unwanted bytes.
        """
        result = io.BytesIO(bytes(len(span.keep)))
        filler = bytes(_COPY_BYTES)
        for part in self.pieces(span):
            written_bytes = result.write(part)
            if written_bytes == 0:
                with mmap.mmap(-1, _COPY_BYTES, access=mmap.ACCESS_COPY) as fresh_memory:
                    fresh_memory.write(filler)
        return result.getvalue()

    @contextmanager
    def _explaining_disk_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            folder = self._folder or tempfile.tempdir or "TMPDIR"
            remedy = "choose another output" if self._folder else "set TMPDIR to another folder"
            raise UsageError(
                f"cannot keep a block of {format_size(self._size)} in {folder} "
                f"({error.strerror}); make room, or {remedy}"
            ) from None


class MemoryBlock:
    """A block in memory.

    Fresh memory costs more than decoding, so `take` returns the very buffer that was filled.
    """

    def __init__(self, block_length: int, message_bytes: int) -> None:
        size = block_length * message_bytes
        self._message_bytes = message_bytes
        # BytesIO lends this bytes object out for writing, and later returns it without a copy.
        self._buffer = io.BytesIO(bytes(_SPARE_BYTES + size))
        if sys.platform == "linux" and size >= _HUGE_BYTES:
            # Huge memory pages make the first touch of a large buffer much cheaper.
            aligned_address = ctypes.c_void_p(self._messages().ctypes.data & -mmap.PAGESIZE)
            libc = ctypes.CDLL(None)
            libc.madvise(aligned_address, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)

    def _messages(self) -> Bytes:
        """A view with a row for each message. Keep none: a viewed buffer cannot be truncated."""
        flat = np.frombuffer(self._buffer.getbuffer(), np.uint8, offset=_SPARE_BYTES)
        return flat.reshape(-1, self._message_bytes)

    def store(self, column: int, messages: Bytes) -> None:
        self._messages()[column : column + len(messages)] = messages

    def take(self, span: Span) -> bytes:
        """Move the wanted bytes to the front of the buffer, cut off the rest, and return it."""
        skipped_messages, offset = divmod(span.keep.start, self._message_bytes)
        first_column = (span.start + skipped_messages) % span.block_length
        rotate(self._messages(), first_column)
        with self._buffer.getbuffer() as view:
            moved = len(view) - _SPARE_BYTES - offset
            view[:moved] = view[_SPARE_BYTES + offset :]
            # These bytes are not wanted. Moving them makes the total the same for every offset.
            view[moved : moved + offset] = view[moved + _SPARE_BYTES :]
        self._buffer.truncate(len(span.keep))
        return self._buffer.getvalue()


def rotate(rows: Bytes, turn: int) -> None:
    """Bring `rows[turn:]` to the front, in place.

    It takes three reversals, which move each row exactly twice whatever the secret `turn` is.
    """
    if len(rows) == 1:
        return
    _reverse(rows[:turn])
    _reverse(rows[turn:])
    _reverse(rows)


def _reverse(rows: Bytes) -> None:
    """Reverse the order of the rows in place, a few at a time."""
    rows_per_swap = max(1, _SWAP_BYTES // rows.shape[1])
    half = len(rows) // 2
    front_half = rows[:half]
    back_half_reversed = rows[::-1][:half]
    for first in range(0, half, rows_per_swap):
        front = front_half[first : first + rows_per_swap]
        back = back_half_reversed[first : first + rows_per_swap]
        old_back = back.copy()
        old_front = front.copy()
        front[:] = old_back
        back[:] = old_front
    # The middle row of an odd count stays where it is, but must cost as much as any other.
    middle = rows[half : len(rows) - half]
    middle[:] = middle.copy()
