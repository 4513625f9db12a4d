"""Joins reads that arrive together into one batch, whichever threads they come from.

- Who joins a batch follows from the time of arrival and from public sizes alone.
- Callers check their arguments before they join, so one caller's mistake cannot fail the others.
- A batch is cancelled only when all its readers have cancelled.
"""

import os
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from time import monotonic, sleep
from typing import Generic, TypeVar

from pcbr.client.network import forks
from pcbr.client.retrieval.traffic import Progress

LONE_WAIT_SECONDS = 0.0015  # how long a read waits for a second one
QUIET_SECONDS = 0.004  # how long reads that have company wait after the latest arrival
LONGEST_WAIT_SECONDS = 0.025  # so that a steady trickle of reads still goes out

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# Runs a batch. It takes the items, the number of reads that they came from, and their `Progress`.
_Work = Callable[[list[_Item], int, Progress], Sequence[_Result]]


@dataclass(frozen=True)
class _Read(Generic[_Item, _Result]):
    items: Sequence[_Item] = field(repr=False)
    future: Future[list[_Result]]


@dataclass(eq=False)
class _Group(Generic[_Item, _Result]):
    """Reads that will go out, or have gone out, as one batch."""

    kind: Hashable
    send_time: float  # on the monotonic clock; each read that joins puts it off
    latest_send_time: float
    reads: list[_Read[_Item, _Result]] = field(default_factory=list)
    item_count: int = 0
    progress: Progress = field(default_factory=lambda: Progress(None, 0))
    process_id: int = field(default_factory=os.getpid)


class Joiner(Generic[_Item, _Result]):
    """Collects reads of one kind for a moment, and runs them together. Threads may share it."""

    def __init__(self) -> None:
        self._lock = forks.lock()
        self._unfinished_groups: Counter[Hashable] = Counter()  # by kind, whether open or sent
        self._open_groups: dict[Hashable, _Group[_Item, _Result]] = {}

    def submit(
        self,
        work: _Work[_Item, _Result],
        items: Sequence[_Item],
        kind: Hashable,
        capacity: int,
    ) -> Future[list[_Result]]:
        """Add a read to the open group of its kind. Cancel the future to withdraw the read.

        Args:
            work: gives a result for each item. A group runs the `work` of its first read.
            kind: only reads of equal kinds are joined.
            capacity: the most items that a group takes, unless one read alone has more.
        """
        read = _Read[_Item, _Result](items, forks.Pending())
        with self._lock:
            group = self._open_groups.get(kind)
            if group and _can_take(group, len(items), capacity):
                group.send_time = min(monotonic() + QUIET_SECONDS, group.latest_send_time)
                is_new = False
            else:
                group = self._open_group(kind)
                is_new = True
            group.reads.append(read)
            group.item_count += len(items)
        read.future.add_done_callback(partial(self._cancel_if_unwanted, group))
        if is_new:
            running = forks.spawn(partial(self._run, work, group), "pcbr-joined")
            running.add_done_callback(partial(self._deliver, group))
        return read.future

    def _open_group(self, kind: Hashable) -> _Group[_Item, _Result]:
        """Begin a group, and decide how long it waits for company. The caller holds the lock."""
        now = monotonic()
        if threading.current_thread() is threading.main_thread():
            wait = 0.0  # the main thread is no worker of a pool, so it expects no company
        elif self._unfinished_groups[kind]:
            wait = QUIET_SECONDS  # others are reading, so more are likely to come
        else:
            wait = LONE_WAIT_SECONDS
        group = _Group[_Item, _Result](kind, now + wait, now + LONGEST_WAIT_SECONDS)
        self._unfinished_groups[kind] += 1
        self._open_groups[kind] = group
        return group

    def _close(self, group: _Group[_Item, _Result]) -> None:
        """Let no further read join the group. The caller holds the lock."""
        if self._open_groups.get(group.kind) is group:
            del self._open_groups[group.kind]

    def _run(self, work: _Work[_Item, _Result], group: _Group[_Item, _Result]) -> Sequence[_Result]:
        """Wait for the group's send time, and then do the work for those who still want it."""
        while (seconds_left := group.send_time - monotonic()) > 0:
            sleep(seconds_left)
        with self._lock:
            self._close(group)
            group.reads = [read for read in group.reads if not read.future.cancelled()]
        items = [item for read in group.reads for item in read.items]
        if not items:
            return []
        return work(items, len(group.reads), group.progress)

    def _deliver(self, group: _Group[_Item, _Result], running: Future[Sequence[_Result]]) -> None:
        """Give each read of a finished group its own results, or the group's failure."""
        with self._lock:
            self._close(group)
            self._unfinished_groups -= Counter([group.kind])  # this drops a count of zero
            reads = group.reads
            group.reads = []  # each future refers to the group, and must not keep others' results
        failure = running.exception()
        results = iter([] if failure else running.result())
        for read in reads:
            own_results = list(islice(results, len(read.items)))
            with suppress(InvalidStateError):  # the read was cancelled
                if failure:
                    read.future.set_exception(failure)
                else:
                    read.future.set_result(own_results)

    def _cancel_if_unwanted(
        self, group: _Group[_Item, _Result], ended: Future[list[_Result]]
    ) -> None:
        """Cancel the group's batch, if the read that has ended was the last to be cancelled."""
        if not ended.cancelled():
            return
        with self._lock:
            is_unwanted = all(read.future.cancelled() for read in group.reads)
            if is_unwanted:
                self._close(group)
        if is_unwanted:
            group.progress.cancel()


def _can_take(group: _Group[_Item, _Result], item_count: int, capacity: int) -> bool:
    is_inherited = group.process_id != os.getpid()  # then its thread stayed in the parent
    return not is_inherited and group.item_count + item_count <= capacity
