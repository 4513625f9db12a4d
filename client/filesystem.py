"""The read-only fsspec filesystem `pcbr://`, which fsspec finds by its entry point."""

import errno
import os
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, NoReturn, cast

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

from pcbr.client import Client, FileInfo, FolderInfo, Server, UsageError, Windows
from pcbr.core.formats.manifest import file_tag

_Bounds = int | list[int | None] | None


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
        if unknown := options.keys() - {"use_listings_cache", "listings_expiry_time", "max_paths"}:
            raise UsageError(f"pcbr:// has no option {min(unknown)!r}; see docs/files.md")
        given = {"scheme": scheme, "dataset": dataset, "insecure": insecure, "timeout": timeout}
        self._client = Client.from_config(config, environment=True, servers=servers, **given)
        self._windows = self._client.windows(window)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def _find(self, path: str) -> FileInfo | FolderInfo:
        return self._client.stat(self._strip_protocol(path))

    def _files(self, paths: list[str]) -> list[FileInfo | UsageError]:
        return [
            _FolderError(errno.EISDIR, "it is a folder", found.name)
            if isinstance(found, FolderInfo)
            else found
            for found in self._client.stat_many(map(self._strip_protocol, paths))
        ]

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
        return cast(bytes, self.cat_ranges([path], [start], [end], on_error="raise")[0])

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
            each if isinstance(each, list) else [each] * len(paths) for each in (starts, ends)
        )
        parts = [slice(start, end) for _, start, end in zip(paths, *bounds, strict=True)]
        files = self._files(paths)
        # An empty file stands in for what is none, or the servers could tell.
        read = self._windows.read_many(
            (file if isinstance(file, FileInfo) else FileInfo(path, 0, 0), part)
            for path, file, part in zip(paths, files, parts, strict=True)
        )
        results = [
            f if isinstance(f, Exception) else data for f, data in zip(files, read, strict=True)
        ]
        for result in results if on_error != "return" else []:
            if isinstance(result, Exception):
                raise result
        return list(results)

    def _open(self, path: str, mode: str = "rb", **options: Any) -> "_File":
        if mode != "rb":
            _read_only()
        if isinstance(file := self._files([path])[0], Exception):
            raise file
        return _File(self, self._windows, file, options)

    mkdir = makedirs = rmdir = rm_file = _rm = cp_file = _read_only


class _FolderError(IsADirectoryError, UsageError):
    pass


class _File(AbstractBufferedFile):  # type: ignore[misc]
    """The windows are its cache, so by default fsspec adds none of its own."""

    def __init__(
        self, filesystem: PcbrFileSystem, windows: Windows, file: FileInfo, options: dict[str, Any]
    ) -> None:
        self._windows, self._file = windows, file
        defaults = {"cache_type": "none", "block_size": windows.sizes[0], "size": file.size}
        given = {key: value for key, value in options.items() if value is not None}
        super().__init__(filesystem, file.name, "rb", **defaults | given)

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
