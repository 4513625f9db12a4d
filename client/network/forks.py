"""What a forked child may do.

gRPC survives a fork on Linux if no thread is inside it at that moment. Then the child starts anew,
on connections of its own. Otherwise its first call would hang for good, so it fails at once.
"""

import os
import sys
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from pcbr.core.errors import UsageError

ADVICE = "start workers with spawn, as in multiprocessing.get_context('spawn')"


class Restartable(Protocol):
    def restart(self) -> None: ...


_owners: weakref.WeakSet[Restartable] = weakref.WeakSet()
_locks: "weakref.WeakSet[threading.Lock]" = weakref.WeakSet()
_busy: set[object] = set()
_disturbed = _broken = False


def restart_in_children(owner: Restartable) -> None:
    _owners.add(owner)


def forget(owner: Restartable) -> None:
    _owners.discard(owner)


def lock() -> threading.Lock:
    """A lock that no child inherits in the hands of a thread that it lacks."""
    _locks.add(new := threading.Lock())
    return new


def check() -> None:
    if _broken:
        raise UsageError(f"this process was forked while its parent was using gRPC; {ADVICE}")


@contextmanager
def busy() -> Iterator[None]:
    """Around all use of gRPC."""
    global _disturbed
    check()
    _busy.add(token := object())
    _disturbed = True
    try:
        yield
    finally:
        _busy.discard(token)


def _before() -> None:
    global _disturbed
    setting = os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "1").lower()
    supported = sys.platform == "linux" and setting in ("1", "true", "t", "yes", "y")
    _disturbed = bool(_owners) and not supported
    _disturbed |= bool(_busy)


def _in_child() -> None:
    global _broken
    _broken |= _disturbed or bool(_busy)
    for each in list(_locks):
        if each.locked():
            each.release()
    for owner in list(_owners):
        owner.restart()


if sys.platform != "win32":
    os.register_at_fork(before=_before, after_in_child=_in_child)
