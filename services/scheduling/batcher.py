"""Turns the queries of all calls into passes over the data, on one thread.

- A pass starts as soon as there is work, so a lone query never waits for company.
- A pass answers one shape of query, for every call that is waiting with that shape, as far as
  `pass_bytes` of answers allow. Those of a shared pass are held twice while they are handed out.
- Calls take turns to choose the shape, so a query waits for at most one pass of each other call.
- A cancelled call is dropped before the next pass.

On a CPU a whole pass is long, and whoever just missed it would sit out the rest. So there a pass
covers one segment of the messages, and the segments are taken in a circle. A query joins at the
next segment and leaves when it has seen them all. A lone query that finds the server idle gets a
single pass over everything.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from math import inf
from time import perf_counter

from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import Query, SelectionQuery, answer_bytes
from pcbr.core.schemes.choice import PASS_QUERIES
from pcbr.gpu_kernels.backend import Backend, CpuBackend
from pcbr.gpu_kernels.split import restrict
from pcbr.services.scheduling.jobs import Job, PassKey

TRIVIAL_BYTES = 3 << 20  # a pass over this much takes about 0.1 ms

_MESSAGE_OVERHEAD_BYTES = 64  # each message costs a pass as much as reading this many more bytes
_CLOSE_SECONDS = 5  # a pass on a hung GPU never ends

# The jobs in one pass, each with the positions of those of its queries that the pass answers.
_PassMembers = dict[Job, list[int]]


class Batcher:
    """Answers queries on its own thread. It tells `on_pass` each pass's query count and seconds."""

    def __init__(
        self,
        on_pass: Callable[[int, float], object] = lambda queries, seconds: None,
        pass_bytes: float = inf,
    ) -> None:
        self._pass_bytes = pass_bytes
        self._on_pass = on_pass
        self._jobs: list[Job] = []  # the first one chooses the next pass
        self._segment_ends: dict[Hashable, int] = {}  # where each shape's last pass ended
        self._changed = threading.Condition()
        self._closed = False
        self._idle = True
        self._thread = threading.Thread(target=self._run, name="pcbr-batcher", daemon=True)
        self._thread.start()

    def submit(
        self, backend: Backend, geometry: Geometry, queries: Sequence[Query]
    ) -> Future[list[Bytes]]:
        """Queue one or more queries for their answers. Cancel the future to withdraw them."""
        is_alone = self._idle and len(queries) == 1
        job = Job(backend, geometry, queries, in_segments=not is_alone)
        with self._changed:
            self._idle = False
            self._jobs.append(job)
            self._changed.notify()
        return job.future

    def answer_if_trivial(
        self, backend: Backend, geometry: Geometry, queries: Sequence[Query]
    ) -> list[Bytes] | None:
        """Answer on the caller's thread if waking ours would take longer, or else return None.

        Queries for proof pages are often that cheap.
        """
        if not _is_trivial(backend, geometry, queries):
            return None
        began = perf_counter()
        answers = backend.answer(queries)
        self._on_pass(len(queries), perf_counter() - began)
        return answers

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(_CLOSE_SECONDS)

    def _run(self) -> None:
        while not self._closed:
            self._take_turn()

    def _take_turn(self) -> None:
        """Make one pass, or wait for work.

        This is a function of its own so that no variable keeps a job in memory during the wait.
        """
        with self._changed:
            self._jobs = [job for job in self._jobs if not job.future.done()]
            if not self._jobs:
                self._idle = True
                self._changed.wait_for(lambda: self._jobs or self._closed)
                return
            key = self._choose_pass(self._jobs[0])
            members = self._take_members(key)
        try:
            _hand_out(self._compute(key, members), members)
        except Exception as error:
            for job in members:
                job.fail(error)
        with self._changed:
            self._jobs.extend(members)  # behind the calls that arrived meanwhile

    def _choose_pass(self, job: Job) -> PassKey:
        """Choose the job's first shape, and the next segment in the circle that it still needs."""
        shape = next(iter(job.waiting)).shape
        last_end = self._segment_ends.pop(shape, 0)
        needed = [key for key in job.waiting if key.shape == shape]
        ahead = [key for key in needed if key.segment.start >= last_end]
        chosen = ahead[0] if ahead else needed[0]

        self._segment_ends[shape] = chosen.segment.stop
        if len(self._segment_ends) > PASS_QUERIES:
            oldest_shape = next(iter(self._segment_ends))
            del self._segment_ends[oldest_shape]
        return chosen

    def _take_members(self, key: PassKey) -> _PassMembers:
        """Take from the queue the jobs that wait for this pass, in order, until it is full."""
        members: _PassMembers = {}
        queries_left = PASS_QUERIES
        bytes_left = self._pass_bytes
        for job in self._jobs:
            waiting = job.waiting.get(key)
            if not waiting:
                continue
            count = min(queries_left, len(waiting))
            size = count * answer_bytes(job.queries[waiting[0]], job.geometry.message_bytes)
            fits = not members or size <= bytes_left  # the first job goes whatever its size
            if count == 0 or not fits:
                break
            members[job] = job.take(key, count)
            queries_left -= count
            bytes_left -= size
        self._jobs = [job for job in self._jobs if job not in members]
        return members

    def _compute(self, key: PassKey, members: _PassMembers) -> list[Bytes]:
        began = perf_counter()
        queries: list[Query] = []
        for job, positions in members.items():
            queries += [job.queries[position] for position in positions]

        backend = key.backend
        first_job = next(iter(members))
        if key.segment != range(first_job.geometry.messages):
            backend = backend.over(key.segment)
            queries = [restrict(query, key.segment) for query in queries]
        answers = backend.answer(queries)
        self._on_pass(len(queries), perf_counter() - began)
        return answers


def _hand_out(answers: Sequence[Bytes], members: _PassMembers) -> None:
    """Give each job its answers from a pass, and finish those that need no other pass."""
    pass_was_shared = len(members) > 1
    remaining = iter(answers)
    for job, positions in members.items():
        for position in positions:
            job.add_answer(position, next(remaining), pass_was_shared)
        if not job.waiting:
            job.finish()


def _is_trivial(backend: Backend, geometry: Geometry, queries: Sequence[Query]) -> bool:
    if not isinstance(backend, CpuBackend):
        return False
    bytes_per_query = geometry.data_bytes + _MESSAGE_OVERHEAD_BYTES * geometry.messages
    if len(queries) * bytes_per_query > TRIVIAL_BYTES:
        return False
    return all(isinstance(query, SelectionQuery) for query in queries)
