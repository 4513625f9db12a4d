"""The files that `pack` reads: finding them, and noticing when one changes."""

import errno
import logging
import os
import stat
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from pcbr.core.errors import DatasetError, UsageError

_READ_BYTES = 4 << 20
_VERSION_CONTROL = b".git", b".hg", b".svn"
# Links can lead to one folder in exponentially many ways without any loop.
_MAX_LINKED_FOLDERS = 100_000

log = logging.getLogger("pcbr.pack")


class Source(NamedTuple):
    """One file to pack, as it was when it was found. `name` is its name in the dataset."""

    name: bytes
    path: bytes
    size: int
    modified_ns: int

    def read(self) -> Iterator[bytes]:
        """Yield the file's contents, and raise at the end if it has changed since it was found."""
        left = self.size
        try:
            with open(self.path, "rb", buffering=0) as file:
                while left:
                    data = file.read(min(left, _READ_BYTES))
                    if not data:
                        break
                    left -= len(data)
                    yield data
                status = os.fstat(file.fileno())
                grew = bool(file.read(1))
        except OSError as error:
            raise _unreadable(self.path, error) from None
        shrank = left > 0
        if shrank or grew or status.st_mtime_ns != self.modified_ns:
            raise DatasetError(
                f"{os.fsdecode(self.path)} changed while it was being packed; "
                "pack again when nothing is writing to it"
            )


def find_sources(
    source: Path, exclude: Sequence[str] = (), follow_links: bool = False
) -> list[Source]:
    """List one file, or the files below a folder, in the bytewise order of their names."""
    path = os.fsencode(source)
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            return sorted(_Walk(path, exclude, follow_links).files())
    except OSError as error:
        raise _unreadable(error.filename or path, error) from None
    if not stat.S_ISREG(status.st_mode):
        raise UsageError(f"{source} is not a file or a folder; save it to a file first")
    return [Source(os.path.basename(path), path, status.st_size, status.st_mtime_ns)]


def _matches(name: bytes, is_folder: bool, pattern: str) -> bool:
    """Whether a pattern of --exclude matches a name. A wildcard never matches a slash."""
    if pattern.endswith("/") and not is_folder:
        return False
    pattern = pattern.rstrip("/")
    parts = os.fsdecode(name).split("/")
    if "/" not in pattern:
        return fnmatchcase(parts[-1], pattern)
    pattern_parts = pattern.removeprefix("./").lstrip("/").split("/")
    return len(parts) == len(pattern_parts) and all(map(fnmatchcase, parts, pattern_parts))


class _Walk:
    """A search for the files below a folder. It follows no link that leaves the folder."""

    def __init__(self, root: bytes, exclude: Sequence[str], follow_links: bool) -> None:
        self._root = root
        self._real_root = os.path.realpath(root)
        self._exclude = exclude
        self._unused_patterns = set(exclude)
        self._follow_links = follow_links
        self._linked_folders = 0

    def files(self) -> Iterator[Source]:
        """Yield the files, in no particular order."""
        # Each folder comes with its route: the real paths of those that led to it, and its own.
        folders = [(b"", [self._real_root])]
        while folders:
            folder, route = folders.pop()
            with os.scandir(os.path.join(self._root, folder)) as entries:
                for entry in entries:
                    name = folder + entry.name
                    if self._is_excluded(name, entry):
                        continue
                    if entry.is_symlink() and not self._admits_link(entry, route):
                        continue
                    shown = os.fsdecode(entry.path)
                    if entry.name in _VERSION_CONTROL:
                        log.warning(
                            "publishing %s, which differs between clones; "
                            "--exclude %s leaves it out",
                            shown,
                            os.fsdecode(entry.name),
                        )
                    if entry.is_dir():
                        folders.append((name + b"/", [*route, os.path.realpath(entry.path)]))
                    elif entry.is_file():
                        status = entry.stat()
                        yield Source(name, entry.path, status.st_size, status.st_mtime_ns)
                    else:
                        log.warning("skipped %s: it is not a regular file", shown)
        for pattern in sorted(self._unused_patterns):
            log.warning("--exclude %r matched nothing; write it relative to the input", pattern)

    def _is_excluded(self, name: bytes, entry: os.DirEntry[bytes]) -> bool:
        if not self._exclude:
            return False
        is_folder = os.path.isdir(entry.path)
        matching = {pattern for pattern in self._exclude if _matches(name, is_folder, pattern)}
        self._unused_patterns -= matching
        return bool(matching)

    def _admits_link(self, link: os.DirEntry[bytes], route: list[bytes]) -> bool:
        """Whether to follow a link. If not, this warns, or raises under `follow_links`."""
        shown = os.fsdecode(link.path)
        remedy = "remove the link, or leave it out with --exclude"
        is_folder = os.path.isdir(link.path)
        if not is_folder and not os.path.isfile(link.path):
            if self._follow_links and _leads_to_itself(link.path):
                raise UsageError(f"{shown} is a loop of links; {remedy}")
            log.warning("skipped %s: it is a link, and not to a file", shown)
            return False
        target = os.path.realpath(link.path)
        if not _lies_in(target, self._real_root):
            if self._follow_links:
                raise UsageError(f"{shown} links outside the input; copy its target in, {remedy}")
            log.warning("skipped %s: it links outside the folder; copy it in", shown)
            return False
        if not is_folder:
            return True
        if not self._follow_links:
            log.warning("skipped %s: it is a link to a folder; --follow-links packs it", shown)
            return False
        if any(_lies_in(folder, target) for folder in route):
            raise UsageError(f"{shown} makes a loop, as it leads back to itself; {remedy}")
        self._linked_folders += 1
        if self._linked_folders > _MAX_LINKED_FOLDERS:
            raise UsageError(
                f"links lead to more than {_MAX_LINKED_FOLDERS:,} folders; use --exclude on some"
            )
        return True


def _lies_in(path: bytes, folder: bytes) -> bool:
    return path == folder or path.startswith(os.path.join(folder, b""))


def _leads_to_itself(link: bytes) -> bool:
    try:
        os.stat(link)
    except OSError as error:
        return error.errno == errno.ELOOP
    return False


def _unreadable(path: bytes, error: OSError) -> UsageError:
    return UsageError(
        f"cannot read {os.fsdecode(path)} ({error.strerror}); check the path and its permissions"
    )
