"""Turns the queries of all calls into passes over the data, on threads of its own.

- A pass starts as soon as there is work, so a lone query never waits for company.
- A pass answers one shape of query over one extent, for every call that is waiting with those, as
  far as `pass_bytes` of answers allow. Those of a shared pass are held twice while handed out.
- Calls take turns to choose the pass, so a query waits for at most one pass of each other call.
- Passes in different lanes run side by side, as many as the back end has lanes.
- An extent that is not in memory gives up its lane. A disk thread reads it in, and makes the pass
  at once, before it can be evicted again.
- A cancelled call is dropped before the next pass.

On a CPU a whole pass is long, and whoever just missed it would sit out the rest. So there a pass
covers one segment of the messages, and the segments are taken in a circle. A query joins at the
next segment and leaves when it has seen them all. A lone query that finds the server idle gets a
single pass over everything.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from math import inf
from queue import SimpleQueue
from time import monotonic, perf_counter

from pcbr.core.geometry import Bytes
from pcbr.core.query import Query, SelectionQuery, answer_bytes
from pcbr.core.schemes.choice import PASS_QUERIES
from pcbr.gpu_kernels.backend import CpuBackend
from pcbr.gpu_kernels.split import restrict
from pcbr.services.scheduling.jobs import ExtentQueries, Job, PassKey
from pcbr.services.version import Extent

TRIVIAL_BYTES = 3 << 20  # a pass over this much takes about 0.1 ms
DISK_THREADS = 4  # each asks for a whole extent at once, so a few keep a disk busy

_TRIVIAL_EXTENTS = 8  # each takes some time to begin, however small it is
_MESSAGE_OVERHEAD_BYTES = 64  # each message costs a pass as much as reading this many more bytes
_CLOSE_SECONDS = 5  # a pass on a hung GPU never ends

# The jobs in one pass, each with the positions of those of its queries that the pass answers.
_PassMembers = dict[Job, list[int]]


class Batcher:
    """Answers queries on its own threads. It tells `on_pass` each pass's queries and seconds."""

    def __init__(
        self,
        on_pass: Callable[[int, float], object] = lambda queries, seconds: None,
        pass_bytes: float = inf,
    ) -> None:
        self._pass_bytes = pass_bytes
        self._on_pass = on_pass
        self._changed = threading.Condition()  # its lock guards all below, and the jobs' plans
        self._jobs: list[Job] = []  # the first one that can go on chooses the next pass
        self._segment_ends: dict[Hashable, int] = {}  # where each shape's last pass ended
        self._busy_lanes: set[Hashable] = set()
        self._on_disk: set[Extent] = set()  # those that have been left to the disk threads
        self._disk_passes: SimpleQueue[PassKey | None] = SimpleQueue()  # None ends a thread
        self._lane_threads: list[threading.Thread] = []
        self._disk_threads: list[threading.Thread] = []
        self._closed = False
        _add_thread(self._lane_threads, self._run_lane, "pcbr-batcher")

    def submit(self, work: Sequence[ExtentQueries]) -> Future[list[Bytes]]:
        """Queue queries for their answers, in order. Cancel the future to withdraw them."""
        is_alone = not self._jobs and len(work) == 1 and len(work[0].queries) == 1
        job = Job(work, in_segments=not is_alone)
        lanes = max(extent.array.backend.lanes for extent, _ in work)
        with self._changed:
            self._jobs.append(job)
            wanted_threads = min(lanes, len(self._busy_lanes) + len(self._jobs) + len(work) - 1)
            for _ in range(wanted_threads - len(self._lane_threads)):
                with suppress(RuntimeError):  # no room for a thread, so the others do its work
                    _add_thread(self._lane_threads, self._run_lane, "pcbr-batcher")
            self._changed.notify()
        return job.future

    def answer_if_trivial(self, work: Sequence[ExtentQueries]) -> list[Bytes] | None:
        """Answer on the caller's thread if waking ours would take longer, or else return None.

        Queries for proof pages are often that cheap.
        """
        if not _is_trivial(work):
            return None
        answers = []
        for extent, queries in work:
            answers += self._answer(extent, range(len(extent.messages)), queries)
        return answers

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for _ in self._disk_threads:
            self._disk_passes.put(None)
        deadline = monotonic() + _CLOSE_SECONDS
        for thread in self._lane_threads + self._disk_threads:
            thread.join(max(0, deadline - monotonic()))

    def _run_lane(self) -> None:
        while not self._closed:
            self._take_turn()

    def _take_turn(self) -> None:
        """Make one pass, or wait for work.

        This is a function of its own so that no variable keeps a job in memory during the wait.
        """
        with self._changed:
            key = self._choose_pass()
            if key is None:
                if not self._closed:
                    self._changed.wait()
                return
            self._busy_lanes.add(key.lane)
        if not self._leave_to_disk(key):
            self._make_pass(key)
        with self._changed:
            self._busy_lanes.remove(key.lane)

    def _leave_to_disk(self, key: PassKey) -> bool:
        """Hand a pass to the disk threads if its extent is not in memory, and say whether so."""
        try:
            if not key.extent.needs_disk():
                return False
            with self._changed:
                if len(self._disk_threads) < min(DISK_THREADS, len(self._on_disk) + 1):
                    _add_thread(self._disk_threads, self._run_disk, "pcbr-disk")
                self._on_disk.add(key.extent)
        except (MemoryError, RuntimeError):  # no room for a thread, so the lane must wait itself
            return False
        self._disk_passes.put(key)
        return True

    def _run_disk(self) -> None:
        while not self._closed:
            self._read_and_pass(self._disk_passes.get())

    def _read_and_pass(self, key: PassKey | None) -> None:
        if key is None:
            return
        with self._changed:
            is_wanted = any(job.waiting_for(key) for job in self._jobs if not job.future.done())
        if is_wanted:
            key.extent.array.backend.read_in(key.extent.messages)
            self._make_pass(key)
        with self._changed:
            self._on_disk.remove(key.extent)
            self._changed.notify()

    def _choose_pass(self) -> PassKey | None:
        """Choose the first pass that can begin, of the first job that has one."""
        self._jobs = [job for job in self._jobs if not job.future.done()]
        for job in self._jobs:
            for key in job.next_passes():
                if len(self._busy_lanes) >= key.extent.array.backend.lanes:
                    return None
                if key.lane not in self._busy_lanes and key.extent not in self._on_disk:
                    return self._choose_segment(job.segments_like(key))
        return None

    def _choose_segment(self, needed: Sequence[PassKey]) -> PassKey:
        """Choose the next segment in the circle, of those that a job needs for one shape."""
        circle = (needed[0].extent.messages, needed[0].shape)
        last_end = self._segment_ends.pop(circle, 0)
        ahead = [key for key in needed if key.segment.start >= last_end]
        chosen = ahead[0] if ahead else needed[0]

        self._segment_ends[circle] = chosen.segment.stop
        if len(self._segment_ends) > PASS_QUERIES:
            oldest_circle = next(iter(self._segment_ends))
            del self._segment_ends[oldest_circle]
        return chosen

    def _make_pass(self, key: PassKey) -> None:
        """Answer the jobs that wait for this pass, and finish those that need no other."""
        with self._changed:
            members = self._take_members(key)
            self._send_to_back(members)
            if any(job.is_waiting for job in self._jobs):
                self._changed.notify()  # another lane may be free
        if not members:  # they were cancelled
            return
        queries = [job.queries[position] for job in members for position in members[job]]
        try:
            _hand_out(self._answer(key.extent, key.segment, queries), members)
        except Exception as error:
            for job in members:
                job.fail(error)

        with self._changed:
            self._send_to_back(members)  # behind the calls that arrived meanwhile
            for job in members:
                job.running_passes -= 1
            finished = [job for job in members if not job.is_waiting and not job.running_passes]
            self._jobs = [job for job in self._jobs if job not in finished]
        for job in finished:
            job.finish()

    def _take_members(self, key: PassKey) -> _PassMembers:
        """Take the queries that wait for this pass, in the order of the jobs, until it is full."""
        members: _PassMembers = {}
        queries_left = PASS_QUERIES
        bytes_left = self._pass_bytes
        message_bytes = key.extent.array.geometry.message_bytes
        for job in self._jobs:
            waiting = job.waiting_for(key)
            if not waiting or job.future.done():
                continue
            count = min(queries_left, len(waiting))
            size = count * answer_bytes(job.queries[waiting[0]], message_bytes)
            fits = not members or size <= bytes_left  # the first job goes whatever its size
            if count == 0 or not fits:
                break
            members[job] = job.take(key, count)
            job.running_passes += 1
            queries_left -= count
            bytes_left -= size
        return members

    def _send_to_back(self, members: _PassMembers) -> None:
        self._jobs = [job for job in self._jobs if job not in members] + list(members)

    def _answer(self, extent: Extent, segment: range, queries: Sequence[Query]) -> list[Bytes]:
        began = perf_counter()
        if len(segment) < len(extent.messages):
            queries = [restrict(query, segment) for query in queries]
        backend = extent.array.backend
        if len(segment) < extent.array.geometry.messages:
            backend = backend.over(extent.messages[segment.start : segment.stop])
        answers = backend.answer(queries)
        self._on_pass(len(queries), perf_counter() - began)
        return answers


def _add_thread(threads: list[threading.Thread], run: Callable[[], None], name: str) -> None:
    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    threads.append(thread)


def _hand_out(answers: Sequence[Bytes], members: _PassMembers) -> None:
    """Give each job its answers from a pass."""
    pass_was_shared = len(members) > 1
    remaining = iter(answers)
    for job, positions in members.items():
        for position in positions:
            job.add_answer(position, next(remaining), pass_was_shared)


def _is_trivial(work: Sequence[ExtentQueries]) -> bool:
    if len(work) > _TRIVIAL_EXTENTS:
        return False
    total_bytes = 0
    for extent, queries in work:
        if not isinstance(extent.array.backend, CpuBackend):
            return False
        if not all(isinstance(query, SelectionQuery) for query in queries):
            return False
        bytes_per_message = extent.array.geometry.message_bytes + _MESSAGE_OVERHEAD_BYTES
        total_bytes += len(queries) * len(extent.messages) * bytes_per_message
    if total_bytes > TRIVIAL_BYTES:
        return False
    return not any(extent.needs_disk() for extent, _ in work)
