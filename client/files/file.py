"""A file of a dataset as a binary file object."""

import errno
import io
from typing import TYPE_CHECKING

from pcbr.client.files.windows import Windows
from pcbr.client.network import forks
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_BUFFER_BYTES = 8192


class _SeekError(OSError, UsageError):
    """An OSError, as from a local file: zipfile, for one, relies on that."""


def check_mode(mode: str) -> None:
    if mode not in ("rb", "br"):
        raise UsageError(f"the mode must be 'rb', not {mode!r}; for text, use io.TextIOWrapper")


def position_after_seek(position: int, size: int, offset: int, whence: int) -> int:
    bases = {io.SEEK_SET: 0, io.SEEK_CUR: position, io.SEEK_END: size}
    if whence not in bases or bases[whence] + offset < 0:
        raise _SeekError(errno.EINVAL, "cannot seek before the start of a file")
    return bases[whence] + offset


class File(io.BufferedReader):
    """The buffer serves lines and short reads.

    It would cut any other read into pieces, whose windows would then go out one after the other
    and show where in a window the read began. So those pass it by.
    """

    def __init__(self, windows: Windows, file: FileInfo) -> None:
        self._source, self._lock = _RawFile(windows, file), forks.lock()
        super().__init__(self._source, _BUFFER_BYTES)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size < -1:
            raise UsageError("the size to read must be -1 or more")
        with self._lock:
            position = self.tell()
            if size is not None and 0 <= size <= self._source.room(position):
                return super().read(size)
            data = self._source.read_at(position, None if size == -1 else size)
            self.seek(position + len(data))
            return data

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        return _fill(view := memoryview(buffer).cast("B"), self.read(len(view)))


class _RawFile(io.RawIOBase):
    mode = "rb"

    def __init__(self, windows: Windows, file: FileInfo) -> None:
        self.name = file.name
        self._windows: Windows | None = windows
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        self._open()
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = position_after_seek(self._position, self._file.size, offset, whence)
        return self._position

    def room(self, position: int) -> int:
        """Filling the buffer must not fetch a window that nobody has asked for."""
        return min(_BUFFER_BYTES, self._open()._bytes_in_window(self._file, position))

    def read_at(self, position: int, size: int | None) -> bytes:
        return self._open().read(self._file, position, None if size is None else position + size)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer).cast("B")
        size = len(view) if len(view) > _BUFFER_BYTES else min(len(view), self.room(self._position))
        self._position += (count := _fill(view, self.read_at(self._position, size)))
        return count

    def readall(self) -> bytes:
        self._position += len(data := self.read_at(self._position, None))
        return data

    def close(self) -> None:
        if self._windows:
            self._windows.close()
        self._windows = None
        super().close()

    def _open(self) -> Windows:
        if not self._windows:
            raise UsageError("the file is closed; open it again")
        return self._windows


def _fill(view: memoryview, data: bytes) -> int:
    view[: len(data)] = data
    return len(data)
