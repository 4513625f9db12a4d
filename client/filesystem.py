"""The read-only fsspec filesystem `pcbr://`, which fsspec finds by its entry point."""

import errno
import os
from collections.abc import Iterable
from copy import copy
from datetime import UTC, datetime
from glob import has_magic
from typing import Any, NamedTuple, NoReturn, TypeVar

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem, make_instance

from pcbr.client import Client, FileInfo, FolderInfo, PcbrError, Server, UsageError, Windows
from pcbr.client.combiner import Combiner
from pcbr.core.formats import spelling
from pcbr.core.formats.index import name_to_bytes
from pcbr.core.formats.manifest import file_tag

_OF_FILES = {
    "cache_type",
    "cache_options",
    "block_size",
    "default_cache_type",
    "default_block_size",
}
# What fsspec's callers pass to any filesystem. Other names are refused: a misspelt `dataset` would
# drop a check in silence.
_WITHOUT_EFFECT = {"use_listings_cache", "listings_expiry_time", "max_paths", "auto_mkdir"}
_WITHOUT_EFFECT |= {"asynchronous", "loop", "batch_size", "default_fill_cache"}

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


class _Environment:
    """fsspec reuses a filesystem whose options have the same `repr`, and these are options too."""

    def __repr__(self) -> str:
        return repr(sorted(item for item in os.environ.items() if item[0].startswith("PCBR_")))


class PcbrFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """`pcbr://NAME` is a file of the dataset. The options are those of `Client` and its `open`."""

    protocol = "pcbr"
    _environment, _extra_tokenize_attributes = _Environment(), ("_environment",)

    def __init__(
        self,
        servers: Iterable[str | Server] | None = None,
        *,
        config: str | os.PathLike[str] | None = None,
        scheme: str | None = None,
        dataset: str | None = None,
        insecure: bool | None = None,
        timeout: float | None = None,
        window: int | str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if unknown := options.keys() - _OF_FILES - _WITHOUT_EFFECT:
            raise UsageError(f"pcbr:// has no option {min(unknown)!r}; see docs/files.md")
        self._for_files = {
            key.removeprefix("default_"): options[key] for key in _OF_FILES & {*options}
        }
        given = {"scheme": scheme, "dataset": dataset, "insecure": insecure, "timeout": timeout}
        client = Client.from_config(
            config, environment=True, servers=servers, window=window, **given
        )
        self._view = _View(client, client.windows())
        self._combiner = Combiner[_Range, bytes | Exception]()

    def refresh(self) -> None:
        """Move to the newest version that the servers share. Open files keep the one they have."""
        (client := self._view.client.snapshot()).refresh()
        self._view = _View(client, client.windows())

    def __reduce__(self) -> Any:
        return self._reduced(self._view)

    def _reduced(self, view: "_View") -> Any:
        return make_instance, (type(self), (), view.client.__getstate__() | self._for_files)

    @property
    def _client(self) -> Client:
        return self._view.client

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def _find(self, path: str) -> FileInfo | FolderInfo:
        return self._client.stat(self._strip_protocol(path))

    def _files(self, client: Client, paths: list[str]) -> list[FileInfo | UsageError]:
        return [
            _FolderError(errno.EISDIR, "it is a folder", found.name)
            if isinstance(found, FolderInfo)
            else found
            for found in client.stat_many(map(self._strip_protocol, paths))
        ]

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
        self._client.files()  # the index comes because a listing was asked for, whatever the path
        found = self._find(path)
        items = self._client.children(found.name) if isinstance(found, FolderInfo) else [found]
        return [_entry(item) if detail else _entry(item)["name"] for item in items]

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
        client, windows = self._view
        try:
            files = self._files(client, [path for path, _ in ranges])
            read = windows.read_many(
                (file if isinstance(file, FileInfo) else self._stand_in(path), part)
                for (path, part), file in zip(ranges, files, strict=True)
            )
        except PcbrError as error:
            return [copy(error)] * len(ranges)
        return [
            f if isinstance(f, Exception) else data for f, data in zip(files, read, strict=True)
        ]

    def _stand_in(self, path: str) -> FileInfo:
        return spelling.stand_in(name_to_bytes(self._strip_protocol(path)))

    def _open(self, path: str, mode: str = "rb", **options: Any) -> "_File":
        if mode != "rb":
            _read_only()
        view, given = (
            self._view,
            {key: value for key, value in options.items() if value is not None},
        )
        return _File(
            self, view, _or_raise(self._files(view.client, [path])[0]), self._for_files | given
        )

    mkdir = makedirs = rmdir = rm_file = _rm = cp_file = _read_only


class _FolderError(IsADirectoryError, UsageError):
    pass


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
