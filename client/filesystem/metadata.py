"""The half of `pcbr://` that looks names up and lists folders."""

from copy import copy
from datetime import UTC, datetime
from glob import has_magic
from typing import Any

from fsspec.spec import AbstractFileSystem

from pcbr.client import FileInfo, FolderInfo, UsageError
from pcbr.client.filesystem.errors import or_raise
from pcbr.client.filesystem.file import View
from pcbr.core.formats.manifest import file_tag


class Metadata(AbstractFileSystem):  # type: ignore[misc]
    """fsspec's methods for names. Each makes the same calls whether or not a name exists."""

    _view: View

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def _look_up(self, path: str) -> FileInfo | FolderInfo | UsageError:
        """What a path stands for, or why it stands for nothing.

        A server that is down raises. fsspec's own tests of a path would take it for a missing file.
        """
        (found,) = self._view.client.stat_many([self._strip_protocol(path)])
        return found

    def exists(self, path: str, **options: Any) -> bool:
        return not isinstance(self._look_up(path), UsageError)

    def isfile(self, path: str) -> bool:
        return isinstance(self._look_up(path), FileInfo)

    def isdir(self, path: str) -> bool:
        return isinstance(self._look_up(path), FolderInfo)

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        return _details(self._look_up(path))

    def sizes(self, paths: list[str]) -> list[int]:
        found = self._view.client.stat_many(map(self._strip_protocol, paths))
        return [_details(each)["size"] for each in found]

    def ukey(self, path: str) -> str:
        return file_tag(self._view.client.info.id, self.info(path)["name"])

    def checksum(self, path: str) -> int:
        return int(self.ukey(path), 16)

    def modified(self, path: str) -> datetime:
        """The start of 1970. A dataset stores no times, and some readers insist on one."""
        or_raise(self._look_up(path))
        return datetime.fromtimestamp(0, UTC)

    created = modified

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        self._download_index()
        found = self._look_up(path)
        if isinstance(found, FolderInfo):
            listing = [_details(child) for child in self._view.client.children(found.name)]
        else:
            listing = [_details(found)]
        return listing if detail else [each["name"] for each in listing]

    def find(self, path: str, *arguments: Any, **options: Any) -> Any:
        self._download_index()
        return super().find(path, *arguments, **options)

    def du(self, path: str, *arguments: Any, **options: Any) -> Any:
        self._download_index()
        return super().du(path, *arguments, **options)

    def glob(self, path: str, maxdepth: int | None = None, **options: Any) -> Any:
        if has_magic(path):
            return super().glob(path, maxdepth, **options)
        found = self._look_up(path)  # fsspec's own `glob` would look up a present name twice
        matches = {}
        if not isinstance(found, UsageError):
            matches[self._strip_protocol(path)] = _details(found)
        return matches if options.get("detail") else list(matches)

    def _download_index(self) -> None:
        """Every listing begins with this, whatever its path.

        fsspec looks names up as it lists, and more often for a folder that exists. With the index
        at hand, the servers see none of that.
        """
        self._view.client.files()


def _details(found: FileInfo | FolderInfo | UsageError) -> dict[str, Any]:
    """What fsspec says of a file or a folder. An error is raised."""
    if isinstance(found, UsageError):
        raise copy(found)  # a cycle through the original would keep the caller's data
    if isinstance(found, FolderInfo):
        return {"name": found.name, "size": 0, "type": "directory"}
    return {"name": found.name, "size": found.size, "type": "file"}
