"""What a forked child may do.

gRPC survives a fork on Linux if no thread is inside it at that moment. Then the child starts anew,
on connections of its own. Otherwise its first call would hang for good, so it fails at once.
"""

import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from copy import copy
from typing import Protocol, TypeVar

from pcbr.core.errors import PcbrError, UsageError

_FORKED = (
    "this process was forked while its parent was reading; start workers with spawn, as in "
    "multiprocessing.get_context('spawn')"
)

_T = TypeVar("_T")


class Restartable(Protocol):
    def restart(self) -> None: ...


_owners: weakref.WeakSet[Restartable] = weakref.WeakSet()
_locks: "weakref.WeakSet[threading.Lock]" = weakref.WeakSet()
_busy: set[object] = set()
_disturbed = _broken = False


class Pending(Future[_T]):
    """A future that a child does not wait for, since its thread has stayed behind.

    Our errors go in and out as copies, or a cycle through the traceback keeps the callers' data.
    """

    def __init__(self) -> None:
        super().__init__()
        self._process = os.getpid()

    def result(self, timeout: float | None = None) -> _T:
        if not self.done() and os.getpid() != self._process:
            raise UsageError(_FORKED)
        if isinstance(error := self.exception(timeout), PcbrError):
            raise copy(error)
        return super().result()

    def set_exception(self, error: BaseException | None) -> None:
        super().set_exception(copy(error) if isinstance(error, PcbrError) else error)


def restart_in_children(owner: Restartable) -> None:
    _owners.add(owner)


def forget(owner: Restartable) -> None:
    _owners.discard(owner)


def lock() -> threading.Lock:
    """A lock that no child inherits in the hands of a thread that it lacks."""
    _locks.add(new := threading.Lock())
    return new


@contextmanager
def busy() -> Iterator[None]:
    """Around all use of gRPC."""
    global _disturbed
    if _broken:
        raise UsageError(_FORKED)
    _busy.add(token := object())
    _disturbed = True
    try:
        yield
    finally:
        _busy.discard(token)


def spawn(work: Callable[[], _T], name: str) -> Future[_T]:
    """Run on a thread of its own, which does not hold up the exit. It counts as busy from now."""
    future: Pending[_T] = Pending()
    if _broken:
        future.set_exception(UsageError(_FORKED))
        return future
    (counted := ExitStack()).enter_context(busy())

    def run() -> None:
        try:
            with counted:
                result = work()
        except Exception as error:
            future.set_exception(error)
        else:
            future.set_result(result)

    threading.Thread(target=run, name=name, daemon=True).start()
    return future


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
