"""An open file of `pcbr://`."""

from typing import Any, NamedTuple

from fsspec.spec import AbstractBufferedFile

from pcbr.client import Client, FileInfo, UsageError, Windows


class View(NamedTuple):
    """One version of the dataset, with its cache of windows."""

    client: Client
    windows: Windows


class OpenFile(AbstractBufferedFile):  # type: ignore[misc]
    """A file of one version. The windows are its cache, so by default fsspec adds none."""

    def __init__(
        self, filesystem: Any, view: View, file: FileInfo, options: dict[str, Any]
    ) -> None:
        self._view = view
        self._file = file
        self._options = options
        defaults = {"cache_type": "none", "block_size": view.windows.sizes[0], "size": file.size}
        super().__init__(filesystem, file.name, "rb", **defaults | options)

    def __reduce__(self) -> Any:
        """A pickle keeps the version that was opened, even if the filesystem has moved on."""
        return reopen, (self.fs._pickle_recipe(self._view), self._file, self._options, self.loc)

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._view.windows.read(self._file, start, end)

    def read(self, length: int | None = -1) -> bytes:
        """Read from the present position. fsspec's own `read` would log the name and the offset."""
        if self.closed:
            raise UsageError("the file is closed; open it again")
        to_the_end = length is None or length < 0
        stop = None if to_the_end else self.loc + int(length or 0)
        data: bytes
        # At the file's end, fsspec's cache would give the position away by fetching nothing.
        if self.cache.name == "none" or self.loc >= self.size:
            data = self._view.windows.read(self._file, self.loc, stop)
        else:
            data = self.cache._fetch(self.loc, self.size if to_the_end else stop)
        self.loc += len(data)
        return data

    def readuntil(self, char: bytes = b"\n", blocks: int | None = None) -> Any:
        """Search 1 KiB at a time. fsspec's default would copy a whole window for each line."""
        return super().readuntil(char, blocks or 1024)


def reopen(recipe: Any, file: FileInfo, options: dict[str, Any], position: int) -> OpenFile:
    """Make an open file from its pickle."""
    make_filesystem, arguments = recipe
    filesystem = make_filesystem(*arguments)
    opened = OpenFile(filesystem, filesystem._view, file, options)
    opened.seek(position)
    return opened
