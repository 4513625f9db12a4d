"""Files that appear whole or not at all."""

import os
from contextlib import suppress
from pathlib import Path
from secrets import token_hex
from typing import Self


def scratch_name(folder: Path) -> Path:
    return folder / f".pcbr-{token_hex(8)}.partial"


class Draft:
    """A file being written in `folder`.

    Where the file system allows, it has no name until `publish`, so even a killed process leaves
    nothing behind. Elsewhere it has a hidden name, which leaving the `with` block removes.
    """

    def __init__(self, folder: Path) -> None:
        self._scratch = scratch_name(folder)
        try:
            os.stat("/proc/self/fd")  # the only way to name such a file later
            descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
            self._named = False
        except (AttributeError, OSError):
            descriptor = os.open(self._scratch, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o666)
            self._named = True
        self.file = os.fdopen(descriptor, "w+b")

    def sync(self) -> None:
        self.file.flush()
        os.fsync(self.file.fileno())

    def publish(self, path: Path) -> None:
        """Make the file durable, then put it at `path` in one step."""
        self.sync()
        if not self._named:
            descriptors = os.open("/proc/self/fd", os.O_RDONLY)
            try:
                os.link(str(self.file.fileno()), self._scratch, src_dir_fd=descriptors)
            finally:
                os.close(descriptors)
        os.replace(self._scratch, path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with suppress(OSError):  # on a full disk, closing tries the failed write again
            self.file.close()
        self._scratch.unlink(missing_ok=True)
