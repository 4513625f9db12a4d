"""The files that `pack` reads: finding them, and noticing when one changes."""

import logging
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pcbr.core.errors import DatasetError, UsageError

_READ_BYTES = 4 << 20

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


def find_sources(source: Path) -> list[Source]:
    """List one file, or the files below a folder, in the bytewise order of their names."""
    path = os.fsencode(source)
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            return sorted(_walk(path))
    except OSError as error:
        raise _unreadable(error.filename or path, error) from None
    if not stat.S_ISREG(status.st_mode):
        raise UsageError(f"{source} is not a file or a folder; save it to a file first")
    return [Source(os.path.basename(path), path, status.st_size, status.st_mtime_ns)]


def _walk(root: bytes) -> Iterator[Source]:
    """Yield the files below a folder, in no particular order.

    A link is followed only to a file inside the folder, so nothing else gets published.
    """
    inside = os.path.join(os.path.realpath(root), b"")
    folders = [b""]
    while folders:
        folder = folders.pop()
        with os.scandir(os.path.join(root, folder)) as entries:
            for entry in entries:
                name = folder + entry.name
                shown = os.fsdecode(entry.path)
                if entry.is_dir(follow_symlinks=False):
                    folders.append(name + b"/")
                elif entry.is_symlink() and not os.path.isfile(entry.path):
                    log.warning("skipped %s: it is a link, and not to a file", shown)
                elif entry.is_symlink() and not os.path.realpath(entry.path).startswith(inside):
                    log.warning("skipped %s: it links outside the folder; copy it in", shown)
                elif not entry.is_file():
                    log.warning("skipped %s: it is not a regular file", shown)
                else:
                    status = entry.stat()
                    yield Source(name, entry.path, status.st_size, status.st_mtime_ns)


def _unreadable(path: bytes, error: OSError) -> UsageError:
    return UsageError(
        f"cannot read {os.fsdecode(path)} ({error.strerror}); check the path and its permissions"
    )
