"""Turns the queries of all calls into passes over the data, on threads of its own.

- A pass starts as soon as there is work, so a lone query never waits for company.
- Queries that can share a pass are said to have one shape. A pass answers one shape over one
  extent, for all the calls that are waiting with it. `sharing` says how many queries it takes.
- Connections take turns to choose the pass, by the work done for them: see `turns`. The calls of
  one connection take turns among themselves, pass by pass.
- A lane is what one pass keeps busy: a GPU, some Dask workers, or on a CPU one small extent.
  Passes in different lanes run side by side, as many as the back end allows.
- A pass whose extent is not in memory frees its lane. A disk thread reads the extent in, and makes
  the pass at once, before it can be evicted again.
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
from time import monotonic, perf_counter

from pcbr.core.geometry import Bytes
from pcbr.core.query import Query, SelectionQuery
from pcbr.gpu_kernels.backend import CpuBackend
from pcbr.gpu_kernels.split import restrict
from pcbr.services.scheduling.jobs import ExtentQueries, Job, PassKey
from pcbr.services.scheduling.sharing import SharedPass
from pcbr.services.scheduling.turns import Turns
from pcbr.services.version import Extent

TRIVIAL_BYTES = 3 << 20  # a pass over this much takes about 0.1 ms
DISK_THREADS = 4  # each asks for a whole extent at once, so a few keep a disk busy

_TRIVIAL_EXTENTS = 8  # each takes some time to begin, however small it is
_MESSAGE_OVERHEAD_BYTES = 64  # each message costs a pass as much as reading this many more bytes
_MAX_CIRCLES = 256  # whose place is remembered; a forgotten one begins again at its first segment
_CLOSE_SECONDS = 5  # a pass on a hung GPU never ends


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
        self._jobs: list[Job] = []  # those that had a pass longest ago come first
        self._turns = Turns()
        self._segment_ends: dict[Hashable, int] = {}  # where each shape's last pass ended
        self._busy_lanes: set[Hashable] = set()
        self._extents_being_read: set[Extent] = set()
        # The passes that wait for a disk thread, each with the connection whose turn chose it.
        self._disk_passes: dict[PassKey, str] = {}
        self._disk_work = threading.Semaphore(0)  # released for each of those, or to end a thread
        self._lane_threads: list[threading.Thread] = []
        self._disk_threads: list[threading.Thread] = []
        self._closed = False
        _add_thread(self._lane_threads, self._run_lane, "pcbr-batcher")

    def submit(self, work: Sequence[ExtentQueries], connection: str) -> Future[list[Bytes]]:
        """Queue queries for their answers, in order. Cancel the future to withdraw them."""
        is_alone = not self._jobs and len(work) == 1 and len(work[0].queries) == 1
        job = Job(work, connection, in_segments=not is_alone)
        lanes = max(extent.array.backend.lanes for extent, _ in work)
        with self._changed:
            self._jobs.append(job)
            further_extents = len(work) - 1
            possible_passes = len(self._busy_lanes) + len(self._jobs) + further_extents
            for _ in range(min(lanes, possible_passes) - len(self._lane_threads)):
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
            self._disk_work.release()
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
            choice = self._choose_pass()
            if choice is None:
                if not self._closed:
                    self._changed.wait()
                return
            key, connection = choice
            self._busy_lanes.add(key.lane)
        if not self._leave_to_disk(key, connection):
            self._make_pass(key)
        with self._changed:
            self._busy_lanes.remove(key.lane)

    def _leave_to_disk(self, key: PassKey, connection: str) -> bool:
        """Hand a pass to the disk threads if its extent is not in memory, and say whether so."""
        try:
            if not key.extent.needs_disk():
                return False
            with self._changed:
                if len(self._disk_threads) < min(DISK_THREADS, len(self._extents_being_read) + 1):
                    _add_thread(self._disk_threads, self._run_disk, "pcbr-disk")
                self._extents_being_read.add(key.extent)
                self._disk_passes[key] = connection
        except (MemoryError, RuntimeError):  # no room for a thread, so the lane must wait itself
            return False
        self._disk_work.release()
        return True

    def _run_disk(self) -> None:
        while self._disk_work.acquire() and not self._closed:
            self._read_and_pass()

    def _read_and_pass(self) -> None:
        """Read in the extent of the connection whose turn it is, and make its pass."""
        with self._changed:
            passes = self._disk_passes
            key = min(passes, key=lambda each: self._turns.lead(passes[each]))
            del passes[key]
            is_wanted = any(job.waiting_for(key) for job in self._jobs if not job.future.done())
        if is_wanted:
            key.extent.array.backend.read_in(key.extent.messages)
            self._make_pass(key)
        with self._changed:
            self._extents_being_read.remove(key.extent)
            self._changed.notify()

    def _connections(self) -> set[str]:
        return {job.connection for job in self._jobs}

    def _jobs_in_turn(self) -> list[Job]:
        """Drop the jobs that have ended, and list the others in the order of their turns."""
        self._jobs = [job for job in self._jobs if not job.future.done()]
        self._turns.recentre(self._connections())
        return sorted(self._jobs, key=lambda job: self._turns.lead(job.connection))

    def _choose_pass(self) -> tuple[PassKey, str] | None:
        """Choose the first pass that can begin, of the first job that has one, and say for whom.

        Lanes share the cores. So while a connection waits for its lane, those that are well ahead
        of it get no other lane either.
        """
        held_up: str | None = None  # the first connection whose lane is busy
        for job in self._jobs_in_turn():
            for key in job.next_passes():
                array = key.extent.array
                if len(self._busy_lanes) >= array.backend.lanes:
                    return None
                if held_up and self._turns.is_well_ahead(job.connection, held_up, array):
                    return None
                if key.lane in self._busy_lanes:
                    held_up = held_up or job.connection
                elif key.extent not in self._extents_being_read:
                    return self._choose_segment(job.segments_like(key)), job.connection
        return None

    def _choose_segment(self, needed: Sequence[PassKey]) -> PassKey:
        """Choose the next segment in the circle, of those that a job needs for one shape."""
        circle = (needed[0].extent.messages, needed[0].shape)
        last_end = self._segment_ends.pop(circle, 0)  # popped, to keep them in order of use
        ahead = [key for key in needed if key.segment.start >= last_end]
        chosen = ahead[0] if ahead else needed[0]

        self._segment_ends[circle] = chosen.segment.stop
        if len(self._segment_ends) > _MAX_CIRCLES:
            oldest_circle = next(iter(self._segment_ends))
            del self._segment_ends[oldest_circle]
        return chosen

    def _make_pass(self, key: PassKey) -> None:
        """Answer the jobs that wait for this pass, and finish those that need no other."""
        with self._changed:
            shared = SharedPass(key, self._turns, self._pass_bytes)
            shared.fill(self._jobs_in_turn())
            members = list(shared.members)
            self._send_to_back(members)
            if any(job.is_waiting for job in self._jobs):
                self._changed.notify()  # another lane may be free
        if not members:  # they were cancelled
            return
        try:
            shared.hand_out(self._answer(key.extent, key.segment, shared.queries))
        except Exception as error:
            for job in members:
                job.fail(error)

        with self._changed:
            self._send_to_back(members)  # behind the calls that arrived meanwhile
            self._turns.share_out(shared.charged_work, self._connections())
            for job in members:
                job.running_passes -= 1
            finished = [job for job in members if not job.is_waiting and not job.running_passes]
            self._jobs = [job for job in self._jobs if job not in finished]
        for job in finished:
            job.finish()

    def _send_to_back(self, jobs: list[Job]) -> None:
        moved = set(jobs)
        self._jobs = [job for job in self._jobs if job not in moved] + jobs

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
