"""The read-only fsspec filesystem `pcbr://`, which fsspec finds by its entry point."""

import errno
import io
import os
import posixpath
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from copy import copy
from datetime import UTC, datetime
from glob import has_magic
from itertools import chain
from typing import Any, BinaryIO, NamedTuple, NoReturn, TypeVar

from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.compression import compr
from fsspec.core import get_compression
from fsspec.implementations.local import make_path_posix, trailing_sep
from fsspec.spec import AbstractBufferedFile, AbstractFileSystem, make_instance
from fsspec.utils import isfilelike

from pcbr.client import Client, FileInfo, FolderInfo, PcbrError, UsageError, Windows
from pcbr.client.combiner import Combiner
from pcbr.client.filesystem_options import (
    CachedBySettings,
    Settings,
    defaults_of_files,
    refusing_ignored_options,
)
from pcbr.core.errors import NotAFileError
from pcbr.core.formats.manifest import file_tag

_Bounds = int | Iterable[int | None] | None
_Range = tuple[str, slice]
_T = TypeVar("_T")


class _View(NamedTuple):
    """One version of the dataset."""

    client: Client
    windows: Windows


def _or_raise(result: _T | Exception) -> _T:
    if isinstance(result, Exception):
        raise copy(result)  # or a cycle through this frame would keep the caller's data
    return result


class _ReadOnlyError(PermissionError, UsageError):
    pass


def _read_only(*arguments: object, **options: object) -> NoReturn:
    raise _ReadOnlyError(errno.EROFS, "a pcbr dataset is read-only")


def _entry(item: FileInfo | FolderInfo) -> dict[str, Any]:
    if isinstance(item, FolderInfo):
        return {"name": item.name, "size": 0, "type": "directory"}
    return {"name": item.name, "size": item.size, "type": "file"}


@refusing_ignored_options
class PcbrFileSystem(AbstractFileSystem, metaclass=CachedBySettings):  # type: ignore[misc]
    """`pcbr://NAME` is a file of the dataset. The options are `Client`'s, and `config`."""

    protocol = "pcbr"

    def __init__(self, *, _settings: Settings, **options: Any) -> None:
        super().__init__(**options)
        self._for_files = defaults_of_files(options)
        client = Client(**_settings.arguments)
        self._view = _View(client, client.windows())
        self._combiner = Combiner[_Range, bytes | Exception]()

    def refresh(self) -> None:
        """Move to the newest version that the servers share. Open files keep the one they have."""
        (client := self._view.client.snapshot()).refresh()
        self._view = _View(client, client.windows())

    def __reduce__(self) -> Any:
        return self._reduced(self._view)

    def _reduced(self, view: "_View") -> Any:
        """The client's settings are complete, so no config file or variable may add to them."""
        options = view.client.__getstate__() | self._for_files
        return make_instance, (type(self), (), options | {"config": None, "_environment": False})

    @property
    def _client(self) -> Client:
        return self._view.client

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def _find(self, path: str) -> FileInfo | FolderInfo:
        return self._client.stat(self._strip_protocol(path))

    def _kind(self, path: str) -> type:
        """fsspec's own tests of a path would take a server that is down for a missing file."""
        return type(self._client.stat_many([self._strip_protocol(path)])[0])

    def exists(self, path: str, **options: Any) -> bool:
        return self._kind(path) in (FileInfo, FolderInfo)

    def isfile(self, path: str) -> bool:
        return self._kind(path) is FileInfo

    def isdir(self, path: str) -> bool:
        return self._kind(path) is FolderInfo

    def sizes(self, paths: list[str]) -> list[int]:
        found = self._client.stat_many(map(self._strip_protocol, paths))
        entries = (each if isinstance(each, Exception) else _entry(each) for each in found)
        return [_or_raise(entry)["size"] for entry in entries]

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        return _entry(self._find(path))

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        self._download_index()
        found = self._find(path)
        items = self._client.children(found.name) if isinstance(found, FolderInfo) else [found]
        return [_entry(item) if detail else _entry(item)["name"] for item in items]

    def find(self, path: str, *arguments: Any, **options: Any) -> Any:
        self._download_index()
        return super().find(path, *arguments, **options)

    def du(self, path: str, *arguments: Any, **options: Any) -> Any:
        self._download_index()
        return super().du(path, *arguments, **options)

    def glob(self, path: str, maxdepth: int | None = None, **options: Any) -> Any:
        if has_magic(path):
            return super().glob(path, maxdepth, **options)
        name = self._strip_protocol(path)
        (found,) = self._client.stat_many([name])  # fsspec's own would look up a present name twice
        matches = {} if isinstance(found, Exception) else {name: _entry(found)}
        return matches if options.get("detail") else list(matches)

    def _download_index(self) -> None:
        """Every listing begins with this, whatever its path.

        fsspec looks names up as it lists, and more often for a folder that exists. With the index
        at hand, the servers see none of that.
        """
        self._client.files()

    def ukey(self, path: str) -> str:
        return file_tag(self._client.info.id, self.info(path)["name"])

    def checksum(self, path: str) -> int:
        return int(self.ukey(path), 16)

    def modified(self, path: str) -> datetime:
        """A dataset stores no times, and some readers insist on one."""
        self._find(path)
        return datetime.fromtimestamp(0, UTC)

    created = modified

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        """zarr and Dask read their chunks from a pool of threads, and those go out together."""
        return _or_raise(self._combiner.call(self._read, (path, slice(start, end))))

    def cat(
        self, path: Any, recursive: bool = False, on_error: str = "raise", **options: Any
    ) -> Any:
        plain = isinstance(path, str) and not has_magic(path) and not recursive
        if plain:  # fsspec's own would first ask whether it exists
            return self.cat_file(path, **options)
        paths = self.expand_path(path, recursive=recursive)
        results = self.cat_ranges(paths, options.get("start"), options.get("end"))
        return {
            name: _or_raise(result) if on_error == "raise" else result
            for name, result in zip(paths, results, strict=True)
            if on_error != "omit" or not isinstance(result, Exception)
        }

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
        bounds = (
            each if isinstance(each, Iterable) else [each] * len(paths) for each in (starts, ends)
        )
        results = self._read(
            [(path, slice(*ends)) for path, *ends in zip(paths, *bounds, strict=True)]
        )
        return results if on_error == "return" else [_or_raise(result) for result in results]

    def _read(self, ranges: list[_Range]) -> list[bytes | Exception]:
        wanted = [(self._strip_protocol(path), part) for path, part in ranges]
        try:
            results = self._view.windows.read_many(wanted)
        except PcbrError as error:
            return [copy(error)] * len(ranges)
        return [_for_fsspec(each) if isinstance(each, Exception) else each for each in results]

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
        is_one_name = isinstance(rpath, str) and not has_magic(rpath) and not recursive
        if not is_one_name or not isinstance(lpath, str | os.PathLike):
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
                raise _for_fsspec(error) from None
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

    def _open(self, path: str, mode: str = "rb", **options: Any) -> "_File":
        if mode != "rb":
            _read_only()
        view = self._view
        found = view.client.stat(self._strip_protocol(path))
        if isinstance(found, FolderInfo):
            raise _FolderError(errno.EISDIR, "it is a folder", found.name)
        given = {key: value for key, value in options.items() if value is not None}
        return _File(self, view, found, self._for_files | given)

    mkdir = makedirs = rmdir = rm_file = _rm = cp_file = _read_only


class _FolderError(IsADirectoryError, UsageError):
    pass


def _for_fsspec(error: Exception) -> Exception:
    """The error that fsspec's callers expect."""
    if isinstance(error, NotAFileError):
        return _FolderError(errno.EISDIR, "it is a folder", error.folder)
    return error


class _File(AbstractBufferedFile):  # type: ignore[misc]
    """The windows are its cache, so by default fsspec adds none of its own."""

    def __init__(
        self, filesystem: PcbrFileSystem, view: _View, file: FileInfo, options: dict[str, Any]
    ) -> None:
        self._view, self._windows, self._file, self._options = view, view.windows, file, options
        defaults = {"cache_type": "none", "block_size": view.windows.sizes[0], "size": file.size}
        super().__init__(filesystem, file.name, "rb", **defaults | options)

    def __reduce__(self) -> Any:
        """With the version that it was opened on, even if its filesystem has moved on."""
        return _reopen, (self.fs._reduced(self._view), self._file, self._options, self.loc)

    def _fetch_range(self, start: int, end: int) -> bytes:
        return self._windows.read(self._file, start, end)

    def read(self, length: int | None = -1) -> bytes:
        """fsspec's own would log the name and the offset."""
        if self.closed:
            raise UsageError("the file is closed; open it again")
        stop = None if length is None or length < 0 else self.loc + int(length)
        if self.loc >= self.size:  # fsspec's cache would give that away by fetching nothing
            return self._windows.read(self._file, self.loc, stop)
        data: bytes = self.cache._fetch(self.loc, self.size if stop is None else stop)
        self.loc += len(data)
        return data

    def readuntil(self, char: bytes = b"\n", blocks: int | None = None) -> Any:
        return super().readuntil(char, blocks or 1024)


def _reopen(reduced: Any, file: FileInfo, options: dict[str, Any], position: int) -> _File:
    filesystem = reduced[0](*reduced[1])
    (opened := _File(filesystem, filesystem._view, file, options)).seek(position)
    return opened
