"""Files that appear whole or not at all."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from secrets import token_hex
from typing import Self


def scratch_name(folder: Path, label: str = "") -> Path:
    """Make up a hidden, unique path in `folder` for something that is not yet whole."""
    return folder / f".pcbr-{label}{token_hex(8)}.partial"


def _open_nameless(folder: Path) -> int | None:
    """Return the descriptor of a new file with no name, or None if the system has no such files."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            os.stat("/proc/self/fd")  # the only way to name such a file later
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


class Draft:
    """A file being written in `folder`.

    Where the file system allows, it has no name until `publish`, so even a killed process leaves
    nothing behind. Elsewhere it has a hidden name, which leaving the `with` block removes. That
    name holds `label`, so that its owner can find what a killed process left.
    """

    def __init__(self, folder: Path, label: str = "") -> None:
        self._scratch = scratch_name(folder, label)
        descriptor = _open_nameless(folder)
        self._has_name = descriptor is None
        if descriptor is None:
            self.file = open(self._scratch, "x+b")  # noqa: SIM115
        else:
            self.file = os.fdopen(descriptor, "w+b")

    def copy_mode(self, other: Path) -> None:
        """Give the file the permissions of `other`, if that exists."""
        if sys.platform != "win32" and other.exists():
            os.fchmod(self.file.fileno(), other.stat().st_mode & 0o777)

    def sync(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())

    def publish(self, path: Path, durable: bool = True) -> None:
        """Put the file at `path` in one step. If `durable`, its bytes reach the disk first."""
        self.file.flush()
        if durable:
            self.sync()
        if not self._has_name:
            self._link_to_scratch_name()
        self.file.close()  # Windows renames no open file
        os.replace(self._scratch, path)

    def _link_to_scratch_name(self) -> None:
        """Name a nameless file. A link cannot replace a file, so the final name takes a rename."""
        descriptors = os.open("/proc/self/fd", os.O_RDONLY)
        try:
            os.link(str(self.file.fileno()), self._scratch, src_dir_fd=descriptors)
        finally:
            os.close(descriptors)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):  # on a full disk, closing tries the failed write again
            self.file.close()
        with suppress(OSError):  # cleaning up must not hide an error, or fail a published file
            self._scratch.unlink()
