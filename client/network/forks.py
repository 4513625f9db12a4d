"""Threads, locks and futures that are safe when the process forks.

gRPC survives a fork on Linux if no thread is inside it at that moment. The child then starts anew,
on connections of its own. After any other fork the child's first call would hang for good, so this
module makes it fail at once.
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
    """An owner of connections, which it must replace in a forked child."""

    def restart(self) -> None: ...


_connection_owners: weakref.WeakSet[Restartable] = weakref.WeakSet()
_locks: "weakref.WeakSet[threading.Lock]" = weakref.WeakSet()
_grpc_users: set[object] = set()  # one token for each `busy` block that is running
_fork_is_unsafe = False  # whether gRPC may be damaged by the fork that is under way
_grpc_is_broken = False  # whether this process comes from an unsafe fork


class Pending(Future[_T]):
    """A future that raises in a forked child instead of waiting for a thread of the parent.

    A PcbrError is stored and raised as a copy. The original's traceback would form a reference
    cycle, which would keep the callers' data in memory.
    """

    def __init__(self) -> None:
        super().__init__()
        self._process_id = os.getpid()

    def result(self, timeout: float | None = None) -> _T:
        if not self.done() and os.getpid() != self._process_id:
            raise UsageError(_FORKED)
        error = self.exception(timeout)
        if isinstance(error, PcbrError):
            raise copy(error)
        return super().result()

    def set_exception(self, error: BaseException | None) -> None:
        if isinstance(error, PcbrError):
            error = copy(error)
        super().set_exception(error)


def restart_in_children(owner: Restartable) -> None:
    """Have `owner.restart` called in every forked child, until `forget` is called."""
    _connection_owners.add(owner)


def forget(owner: Restartable) -> None:
    _connection_owners.discard(owner)


def lock() -> threading.Lock:
    """Make a lock that is released in a forked child, which lacks the thread that held it."""
    new_lock = threading.Lock()
    _locks.add(new_lock)
    return new_lock


@contextmanager
def busy() -> Iterator[None]:
    """Mark a block that uses gRPC. All use of gRPC must be inside one.

    A fork during the block is unsafe. In the child of an unsafe fork, entering raises UsageError.
    """
    global _fork_is_unsafe
    if _grpc_is_broken:
        raise UsageError(_FORKED)
    token = object()
    _grpc_users.add(token)
    _fork_is_unsafe = True  # Another thread may be forking, and be past `_before_fork` already.
    try:
        yield
    finally:
        _grpc_users.discard(token)


def spawn(work: Callable[[], _T], name: str) -> Future[_T]:
    """Run `work` on a thread of its own, which does not hold up the interpreter's exit.

    The work counts as `busy` from this call on, even before its thread has started.
    """
    future: Pending[_T] = Pending()
    if _grpc_is_broken:
        future.set_exception(UsageError(_FORKED))
        return future
    busy_block = ExitStack()
    busy_block.enter_context(busy())

    def run() -> None:
        try:
            with busy_block:
                result = work()
        except Exception as error:
            future.set_exception(error)
        else:
            future.set_result(result)

    try:
        threading.Thread(target=run, name=name, daemon=True).start()
    except RuntimeError as error:  # the system allows no more threads
        busy_block.close()
        future.set_exception(error)
    return future


def _grpc_supports_forks() -> bool:
    setting = os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "1").lower()
    return sys.platform == "linux" and setting in ("1", "true", "t", "yes", "y")


def _before_fork() -> None:
    global _fork_is_unsafe
    _fork_is_unsafe = bool(_connection_owners) and not _grpc_supports_forks()
    # This is read after the assignment above, which may have overwritten one made by `busy`.
    if _grpc_users:
        _fork_is_unsafe = True


def _after_fork_in_child() -> None:
    global _grpc_is_broken
    if _fork_is_unsafe or _grpc_users:
        _grpc_is_broken = True
    for inherited_lock in list(_locks):
        if inherited_lock.locked():
            inherited_lock.release()
    for owner in list(_connection_owners):
        owner.restart()


if sys.platform != "win32":
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
