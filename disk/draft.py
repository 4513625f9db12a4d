"""Files that appear whole or not at all."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from secrets import token_hex
from typing import Self


def scratch_name(folder: Path, label: str = "") -> Path:
    return folder / f".pcbr-{label}{token_hex(8)}.partial"


def _nameless(folder: Path) -> int | None:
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
        nameless = _nameless(folder)
        self._named = nameless is None
        self.file = open(self._scratch, "x+b") if nameless is None else os.fdopen(nameless, "w+b")  # noqa: SIM115

    def copy_mode(self, other: Path) -> None:
        if sys.platform != "win32" and other.exists():
            os.fchmod(self.file.fileno(), other.stat().st_mode & 0o777)

    def sync(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())

    def publish(self, path: Path, durable: bool = True) -> None:
        """Make the file durable, then put it at `path` in one step."""
        self.file.flush()
        if durable:
            self.sync()
        if not self._named:
            descriptors = os.open("/proc/self/fd", os.O_RDONLY)
            try:
                os.link(str(self.file.fileno()), self._scratch, src_dir_fd=descriptors)
            finally:
                os.close(descriptors)
        self.file.close()  # Windows renames no open file
        os.replace(self._scratch, path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):  # on a full disk, closing tries the failed write again
            self.file.close()
        with suppress(OSError):  # that must not hide an error, or fail a file that is in place
            self._scratch.unlink()
