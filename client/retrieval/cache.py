"""The cache of digests and indexes on disk. Each file is named by its SHA-256.

These tables are public and are stored whole, so nothing here tells what was read.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pcbr.core.formats.manifest import Table
from pcbr.disk.draft import Draft

# The client does without a cache that cannot be used. RuntimeError means the user has no home.
_CACHE_ERRORS = (OSError, RuntimeError)


def cache_folder() -> Path:
    chosen = os.environ.get("PCBR_CACHE")
    if chosen:
        return Path(chosen)
    all_caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(all_caches) / "pcbr"


def is_cached(table: Table) -> bool:
    """Whether the cache has a file of the table's name and size. Its content is not checked."""
    with suppress(*_CACHE_ERRORS):
        return (cache_folder() / table.sha256).stat().st_size == table.size
    return False


def read_or_download(table: Table, download: Callable[[Table], memoryview]) -> memoryview:
    """The table's content. A copy that is missing or damaged is downloaded, and stored."""
    content = _read(table)
    if content is None:
        content = download(table)
        _store(table, content)
    return content


def _read(table: Table) -> memoryview | None:
    with suppress(*_CACHE_ERRORS), open(cache_folder() / table.sha256, "rb") as file:
        if os.fstat(file.fileno()).st_size != table.size:
            return None
        content = file.read()
        if table.matches(content):
            return memoryview(content)
    return None


def _store(table: Table, content: memoryview) -> None:
    with suppress(*_CACHE_ERRORS):
        folder = cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with Draft(folder) as draft:
            draft.file.write(content)
            draft.publish(folder / table.sha256)
