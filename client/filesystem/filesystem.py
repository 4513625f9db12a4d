"""`pcbr://`: making a filesystem, and reading from it."""

import io
import os
import posixpath
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from copy import copy
from glob import has_magic
from itertools import chain
from typing import Any, BinaryIO

from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.compression import compr
from fsspec.core import get_compression
from fsspec.implementations.local import make_path_posix, trailing_sep
from fsspec.spec import make_instance
from fsspec.utils import isfilelike

from pcbr.client import Client, PcbrError
from pcbr.client.filesystem.errors import for_fsspec, or_raise, refuse_to_write
from pcbr.client.filesystem.file import OpenFile, View
from pcbr.client.filesystem.metadata import Metadata
from pcbr.client.filesystem.options import (
    CachedBySettings,
    Settings,
    defaults_of_files,
    refusing_ignored_options,
)
from pcbr.core.errors import NotAFileError

_Bounds = int | Iterable[int | None] | None  # one for all paths, or one for each
_Range = tuple[str, slice]


@refusing_ignored_options
class PcbrFileSystem(Metadata, metaclass=CachedBySettings):
    """`pcbr://NAME` is a file of the dataset. The options are `Client`'s, and `config`."""

    protocol = "pcbr"

    def __init__(self, *, _settings: Settings, **options: Any) -> None:
        super().__init__(**options)
        self._file_defaults = defaults_of_files(options)
        client = Client(**_settings.arguments)
        self._view = View(client, client.windows())

    def refresh(self) -> None:
        """Move to the newest version that the servers share. Open files keep the one they have."""
        client = self._view.client.snapshot()
        client.refresh()
        self._view = View(client, client.windows())

    def __reduce__(self) -> Any:
        return self._pickle_recipe(self._view)

    def _pickle_recipe(self, view: View) -> Any:
        """A function and its arguments, which make a filesystem that is pinned to that version.

        The client's settings are complete, so no config file or variable may add to them.
        """
        options = view.client.__getstate__() | self._file_defaults
        options |= {"config": None, "_environment": False}
        return make_instance, (type(self), (), options)

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        (result,) = self._read([(path, slice(start, end))])
        return or_raise(result)

    def cat(
        self, path: Any, recursive: bool = False, on_error: str = "raise", **options: Any
    ) -> Any:
        if _is_one_name(path, recursive):
            return self.cat_file(path, **options)
        paths = self.expand_path(path, recursive=recursive)
        results = self.cat_ranges(paths, options.get("start"), options.get("end"))
        contents = {}
        for name, result in zip(paths, results, strict=True):
            if on_error == "raise":
                or_raise(result)
            if on_error != "omit" or not isinstance(result, Exception):
                contents[name] = result
        return contents

    def cat_ranges(
        self,
        paths: list[str],
        starts: _Bounds,
        ends: _Bounds,
        max_gap: int | None = None,
        on_error: str = "return",
        **options: Any,
    ) -> list[bytes | Exception]:
        if not isinstance(paths, list):
            raise TypeError("paths must be a list")
        ranges = zip(paths, _for_each(paths, starts), _for_each(paths, ends), strict=True)
        results = self._read([(path, slice(start, end)) for path, start, end in ranges])
        if on_error == "return":
            return results
        return [or_raise(result) for result in results]

    def _read(self, ranges: list[_Range]) -> list[bytes | Exception]:
        wanted = [(self._strip_protocol(path), part) for path, part in ranges]
        try:
            results = self._view.windows.read_many(wanted)
        except PcbrError as error:
            return [copy(error)] * len(ranges)
        return [for_fsspec(each) if isinstance(each, Exception) else each for each in results]

    # fsspec builds the next methods on `open`, which stops at a missing name before it retrieves
    # anything. Here they read by name, so that the servers see a retrieval for every name.

    def head(self, path: str, size: int | None = 1024) -> bytes:
        is_whole = size is None or size < 0
        return self.cat_file(path, 0, None if is_whole else size)

    def tail(self, path: str, size: int = 1024) -> bytes:
        if size <= 0:
            return self.cat_file(path, 0, 0)
        return self.cat_file(path, -size)

    def read_block(
        self, fn: str, offset: int, length: int | None, delimiter: bytes | None = None
    ) -> Any:
        if delimiter:  # how far this reads follows from the content, as in any open file
            return super().read_block(fn, offset, length, delimiter)
        return self.cat_file(fn, offset, None if length is None else offset + length)

    def read_text(
        self,
        path: str,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
        **options: Any,
    ) -> str:
        content = io.BytesIO(self.cat_file(path))
        compression = get_compression(path, options.get("compression"))
        if compression:
            content = compr[compression](content, mode="r")
        return io.TextIOWrapper(content, encoding, errors, newline).read()

    def get(
        self,
        rpath: Any,
        lpath: Any,
        recursive: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **options: Any,
    ) -> None:
        if not _is_one_name(rpath, recursive) or not isinstance(lpath, str | os.PathLike):
            super().get(rpath, lpath, recursive, callback, maxdepth, **options)
            return
        target = make_path_posix(lpath)
        if trailing_sep(os.fspath(lpath)) or os.path.isdir(target):
            target = posixpath.join(target, posixpath.basename(self._strip_protocol(rpath)))
        callback.set_size(1)
        # Without `recursive`, fsspec copies nothing of a folder.
        with callback.branched(rpath, target) as progress, suppress(NotAFileError):
            self._copy(rpath, target, progress)
        callback.relative_update(1)

    def get_file(
        self,
        rpath: str,
        lpath: Any = None,
        callback: Callback = DEFAULT_CALLBACK,
        outfile: BinaryIO | None = None,
        **options: Any,
    ) -> None:
        target = outfile or lpath
        try:
            self._copy(rpath, target, callback)
        except NotAFileError as error:
            if isfilelike(target):
                raise for_fsspec(error) from None
            os.makedirs(lpath, exist_ok=True)

    def _copy(self, path: str, target: Any, callback: Callback) -> None:
        """Copy one file to a local path or into an open file."""
        with ExitStack() as stack:
            stream = self._view.windows.stream(self._strip_protocol(path))
            stack.callback(stream.close)
            first_piece = next(stream, b"")  # this raises for a name that is no file
            assert stream.file
            if not isfilelike(target):
                os.makedirs(os.path.dirname(os.path.abspath(target)), exist_ok=True)
                target = stack.enter_context(open(target, "wb"))
            callback.set_size(stream.file.size)
            for piece in chain([first_piece], stream):
                target.write(piece)
                callback.relative_update(len(piece))

    def _open(self, path: str, mode: str = "rb", **options: Any) -> OpenFile:
        if mode != "rb":
            refuse_to_write()
        view = self._view
        try:
            file = view.windows.stat(self._strip_protocol(path))
        except NotAFileError as error:
            raise for_fsspec(error) from None
        given = {key: value for key, value in options.items() if value is not None}
        return OpenFile(self, view, file, self._file_defaults | given)

    mkdir = makedirs = rmdir = rm_file = _rm = cp_file = refuse_to_write


def _is_one_name(path: Any, recursive: bool) -> bool:
    """Whether a path needs no expanding. fsspec's own would first ask whether it exists."""
    return isinstance(path, str) and not has_magic(path) and not recursive


def _for_each(paths: list[str], bounds: _Bounds) -> Iterable[int | None]:
    return bounds if isinstance(bounds, Iterable) else [bounds] * len(paths)
