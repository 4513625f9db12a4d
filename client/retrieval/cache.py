"""A dataset's public tables on disk, named by their SHA-256. Nothing here tells what was read."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pcbr.core.formats.manifest import Table
from pcbr.disk.draft import Draft


def cache_folder() -> Path:
    if chosen := os.environ.get("PCBR_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pcbr"


def is_cached(table: Table) -> bool:
    with suppress(OSError, RuntimeError):
        return (cache_folder() / table.sha256).stat().st_size == table.size
    return False


def cached(table: Table, download: Callable[[Table], memoryview]) -> memoryview:
    """A damaged copy is replaced, and a cache that cannot be used is done without."""
    with suppress(OSError, RuntimeError), open(cache_folder() / table.sha256, "rb") as file:
        if os.fstat(file.fileno()).st_size == table.size and table.matches(content := file.read()):
            return memoryview(content)
    downloaded = download(table)
    with suppress(OSError, RuntimeError):  # RuntimeError: this user has no home
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with Draft(folder) as draft:
            draft.file.write(downloaded)
            draft.publish(folder / table.sha256)
    return downloaded
