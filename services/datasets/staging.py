"""Puts a new dataset at its path in one step, and clears up after a `pack` that was killed.

All that has a name meanwhile is hidden beside the target, labelled with the target's name, and
locked. A lock ends with its process, so whatever has the label and no lock was abandoned.
"""

import ctypes
import fcntl
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path

from pcbr.disk.draft import Draft, scratch_name

# The folders inside a staging folder. After an exchange, the first holds the replaced dataset.
_NEW = "new"
_SET_ASIDE = "old"

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2

log = logging.getLogger("pcbr.pack")


def _label(target: Path) -> str:
    """The mark, in their names, of the scratch files and folders that belong to this target."""
    return sha256(os.fsencode(target.name)).hexdigest()[:16] + "-"


def _lock(descriptor: int) -> bool:
    """Try to lock a file or a folder. False if it is in use, or the file system has no locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


@contextmanager
def _opened(path: Path) -> Iterator[int]:
    mode = os.O_RDONLY if path.is_dir() else os.O_RDWR  # NFS locks only files open for writing
    descriptor = os.open(path, mode | os.O_NOFOLLOW)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def new_draft(target: Path) -> Draft:
    """Begin one file of the dataset that will be at `target`."""
    draft = Draft(target.parent, _label(target))
    _lock(draft.file.fileno())
    return draft


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Give an empty folder for the new dataset. Whatever is there afterwards is removed."""
    staging = scratch_name(target.parent, _label(target))
    staging.mkdir()
    with _opened(staging) as descriptor:
        _lock(descriptor)
        try:
            (staging / _NEW).mkdir()
            yield staging / _NEW
        finally:
            _clear(staging, target)


def exchange(new: Path, target: Path) -> None:
    """Replace a dataset by a `staged` one, in one step where the system can."""
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2:
        result = renameat2(_AT_FDCWD, bytes(new), _AT_FDCWD, bytes(target), _RENAME_EXCHANGE)
        if result == 0:
            return
    target.rename(new.with_name(_SET_ASIDE))
    new.rename(target)


def clear_abandoned(target: Path) -> None:
    """Remove what a killed `pack` of this target left, which can be a whole dataset."""
    for leftover in target.parent.glob(f".pcbr-{_label(target)}*.partial"):
        with suppress(OSError), _opened(leftover) as descriptor:
            if _lock(descriptor):
                log.info("clearing %s, which an interrupted pack left", leftover)
                _clear(leftover, target)


def _clear(scratch: Path, target: Path) -> None:
    """Remove a draft or a staging folder. A dataset that was set aside in vain goes back first."""
    set_aside = scratch / _SET_ASIDE
    try:
        if set_aside.exists() and not target.exists():
            set_aside.rename(target)
        if scratch.is_dir():
            shutil.rmtree(scratch)
        else:
            scratch.unlink()
    except OSError as error:
        log.warning("could not clear %s (%s); the next pack tries again", scratch, error.strerror)


def sync_folder(folder: Path) -> None:
    with _opened(folder) as descriptor:
        os.fsync(descriptor)
