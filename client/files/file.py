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
    """A bad seek. It is an OSError, as from a local file, because zipfile relies on that."""


def check_mode(mode: str) -> None:
    if mode not in ("rb", "br"):
        raise UsageError(f"the mode must be 'rb', not {mode!r}; for text, use io.TextIOWrapper")


def position_after_seek(position: int, size: int, offset: int, whence: int) -> int:
    bases = {io.SEEK_SET: 0, io.SEEK_CUR: position, io.SEEK_END: size}
    if whence not in bases or bases[whence] + offset < 0:
        raise _SeekError(errno.EINVAL, "cannot seek before the start of a file")
    return bases[whence] + offset


class File(io.BufferedReader):
    """A seekable file that reads through windows.

    Its buffer serves lines and short reads. Longer reads pass the buffer by. It would cut them into
    pieces, whose windows would go out one after the other and show where in a window a read began.
    """

    def __init__(self, windows: Windows, file: FileInfo) -> None:
        self._source = _RawFile(windows, file)
        self._lock = forks.lock()
        super().__init__(self._source, _BUFFER_BYTES)

    def read(self, size: int | None = -1, /) -> bytes:
        if size == -1:
            size = None
        if size is not None and size < 0:
            raise UsageError("the size to read must be -1 or more")
        with self._lock:
            position = self.tell()
            if size is not None and size <= self._source.bytes_to_buffer(position):
                return super().read(size)
            data = self._source.read_at(position, size)
            self.seek(position + len(data))
            return data

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)


class _RawFile(io.RawIOBase):
    mode = "rb"

    def __init__(self, windows: Windows, file: FileInfo) -> None:
        self.name = file.name
        self._windows: Windows | None = windows
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        self._open_windows()
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = position_after_seek(self._position, self._file.size, offset, whence)
        return self._position

    def bytes_to_buffer(self, position: int) -> int:
        """How far the buffer may be filled, without fetching a window that nobody asked for."""
        return min(_BUFFER_BYTES, self._open_windows()._bytes_in_window(self._file, position))

    def read_at(self, position: int, size: int | None) -> bytes:
        stop = None if size is None else position + size
        return self._open_windows().read(self._file, position, stop)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer).cast("B")
        size = len(view)
        if size <= _BUFFER_BYTES:
            size = min(size, self.bytes_to_buffer(self._position))
        data = self.read_at(self._position, size)
        view[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        data = self.read_at(self._position, None)
        self._position += len(data)
        return data

    def close(self) -> None:
        if self._windows:
            self._windows.close()
        self._windows = None
        super().close()

    def _open_windows(self) -> Windows:
        """The file's windows. This raises once the file is closed."""
        if not self._windows:
            raise UsageError("the file is closed; open it again")
        return self._windows
