"""A file of a dataset as a raw binary file, for `io.BufferedReader` to wrap."""

import errno
import io
from typing import TYPE_CHECKING

from pcbr.client.files.windows import Windows
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

BUFFER_BYTES = 8192


class _SeekError(OSError, UsageError):
    """An OSError, as from a local file: zipfile, for one, relies on that."""


class RawFile(io.RawIOBase):
    mode = "rb"

    def __init__(self, windows: Windows, file: FileInfo) -> None:
        self.name = file.name
        self._windows: Windows | None = windows
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        bases = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._file.size}
        if whence not in bases or bases[whence] + offset < 0:
            raise _SeekError(errno.EINVAL, "cannot seek before the start of a file")
        self._position = bases[whence] + offset
        return self._position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer).cast("B")
        data = self._read(len(view), within_window=len(view) <= BUFFER_BYTES)
        view[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._read(self._file.size, within_window=False)

    def _read(self, size: int, within_window: bool) -> bytes:
        """Filling the buffer must not fetch a window that nobody has asked for."""
        if not self._windows:
            raise UsageError("the file is closed; open it again")
        if within_window:
            size = min(size, self._windows.size - self._position % self._windows.size)
        data = self._windows.read(self._file, self._position, self._position + size)
        self._position += len(data)
        return data

    def close(self) -> None:
        self._windows = None
        super().close()
