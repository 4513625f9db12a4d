"""Turns the queries of all calls into passes over the data, on one thread.

- A pass starts as soon as there is work, so a lone query never waits for company.
- A pass answers one shape of query, for every call that is waiting with that shape, as far as
  `pass_bytes` of answers allow. Those of a shared pass are held twice while they are handed out.
- Calls take turns to choose the shape, so a query waits for at most one pass of each other call.
- A cancelled call is dropped before the next pass.

On a CPU a whole pass is long, and whoever just missed it would sit out the rest. So there a pass
covers one segment of the messages, the segments go round, and a query gets on at the next one and
off when it has seen them all. A lone query that finds the server idle goes in one piece.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from math import inf
from time import perf_counter
from typing import NamedTuple

from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import BucketQuery, Query, SelectionQuery, answer_bytes
from pcbr.core.schemes.choice import PASS_QUERIES
from pcbr.gpu_kernels.backend import Backend, CpuBackend
from pcbr.gpu_kernels.split import restrict, shard_ranges

TRIVIAL_BYTES = 3 << 20  # a pass of about 0.1 ms, counting 64 bytes more for each message
SEGMENTS = 4  # more would let a query on sooner, but each costs a batch about 3%
SEGMENT_BYTES = 32 << 20  # a smaller segment would not repay the start of a pass
SEGMENT_HEIGHT = 256  # nor would shorter columns repay adding up the segments' answers


class _Key(NamedTuple):
    """What the queries of one pass have in common."""

    backend: Backend
    shape: Hashable
    segment: range


class _Job:
    def __init__(
        self, backend: Backend, geometry: Geometry, queries: Sequence[Query], whole: bool
    ) -> None:
        self.future: Future[list[Bytes]] = Future()
        self.message_bytes = geometry.message_bytes
        self.answers: dict[int, Bytes] = {}
        self.waiting: dict[_Key, deque[tuple[int, Query]]] = defaultdict(deque)
        self.everything, scans = range(geometry.messages), 0.0
        shapes: dict[Hashable, list[tuple[int, Query]]] = defaultdict(list)
        for number, query in enumerate(queries):
            if isinstance(query, SelectionQuery):
                shapes[query.shape].append((number, query))
            elif isinstance(query, BucketQuery):  # it is a pass by itself
                shapes[id(self), "buckets", number].append((number, query))
            else:  # these share nothing, so a pass takes only about one dataset's worth of them
                shapes[id(self), int(scans)].append((number, query))
                scans += len(query.numbers) / (geometry.messages * query.subpackets)
        for shape, alike in shapes.items():
            segments = [self.everything] if whole else _segments(backend, geometry, alike[0][1])
            for segment in segments:
                self.waiting[_Key(backend, shape, segment)].extend(alike)

    def add(self, number: int, answer: Bytes, shared: bool) -> None:
        if number in self.answers:
            self.answers[number] ^= answer
        else:  # a view would let one slow reader keep everybody's answers in memory
            self.answers[number] = answer.copy() if shared else answer


def _segments(backend: Backend, geometry: Geometry, query: Query) -> list[range]:
    if not backend.divisible or not isinstance(query, SelectionQuery):
        return [range(geometry.messages)]
    height = geometry.messages // query.block_length
    count = min(SEGMENTS, geometry.data_bytes // SEGMENT_BYTES, height // SEGMENT_HEIGHT)
    return shard_ranges(geometry.messages, max(1, count))


_Pass = dict[_Job, list[tuple[int, Query]]]


class Batcher:
    def __init__(
        self,
        on_pass: Callable[[int, float], object] = lambda count, time: None,
        pass_bytes: float = inf,
    ) -> None:
        self._pass_bytes = pass_bytes
        self._on_pass = on_pass
        self._jobs: list[_Job] = []
        self._positions: dict[Hashable, int] = {}  # where each shape's last segment ended
        self._changed = threading.Condition()
        self._closed, self._idle = False, True
        self._thread = threading.Thread(target=self._run, name="pcbr-batcher", daemon=True)
        self._thread.start()

    def submit(
        self, backend: Backend, geometry: Geometry, queries: Sequence[Query]
    ) -> Future[list[Bytes]]:
        """The answers to one or more queries. Cancel the future to withdraw them."""
        job = _Job(backend, geometry, queries, whole=self._idle and len(queries) == 1)
        with self._changed:
            self._idle = False
            self._jobs.append(job)
            self._changed.notify()
        return job.future

    def answer_if_trivial(
        self, backend: Backend, geometry: Geometry, queries: Sequence[Query]
    ) -> list[Bytes] | None:
        """On the caller's thread, if waking ours would take longer. Pages of proofs often are."""
        if not (
            isinstance(backend, CpuBackend)
            and len(queries) * (geometry.data_bytes + 64 * geometry.messages) <= TRIVIAL_BYTES
            and all(isinstance(query, SelectionQuery) for query in queries)
        ):
            return None
        began, answers = perf_counter(), backend.answer(queries)
        self._on_pass(len(queries), perf_counter() - began)
        return answers

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(5)  # a pass on a hung card never ends

    def _run(self) -> None:
        while not self._closed:
            self._turn()

    def _turn(self) -> None:
        with self._changed:
            self._jobs = [job for job in self._jobs if not job.future.done()]
            if not self._jobs:
                self._idle = True
                self._changed.wait_for(lambda: self._jobs or self._closed)
                return
            key = self._next_key(self._jobs[0])
            chosen = self._board(key)
        try:
            self._answer(key, chosen)
        except Exception as error:
            for job in chosen:
                with suppress(InvalidStateError):
                    job.future.set_exception(error)
        with self._changed:  # behind the calls that arrived meanwhile
            self._jobs += chosen

    def _next_key(self, leader: _Job) -> _Key:
        shape = next(iter(leader.waiting)).shape
        position = self._positions.pop(shape, 0)
        keys = [key for key in leader.waiting if key.shape == shape]
        key = next((key for key in keys if key.segment.start >= position), keys[0])
        self._positions[shape] = key.segment.stop
        if len(self._positions) > PASS_QUERIES:
            del self._positions[next(iter(self._positions))]
        return key

    def _board(self, key: _Key) -> _Pass:
        chosen: _Pass = {}
        queries_left = PASS_QUERIES
        bytes_left = self._pass_bytes
        for job in self._jobs:
            waiting = job.waiting.get(key)
            if not waiting:
                continue
            count = min(queries_left, len(waiting))
            size = count * answer_bytes(waiting[0][1], job.message_bytes)
            if not count or (chosen and size > bytes_left):
                break
            chosen[job] = [waiting.popleft() for _ in range(count)]
            queries_left -= count
            bytes_left -= size
            if not waiting:
                del job.waiting[key]
        self._jobs = [job for job in self._jobs if job not in chosen]
        return chosen

    def _answer(self, key: _Key, chosen: _Pass) -> None:
        backend, began = key.backend, perf_counter()
        queries = [query for some in chosen.values() for _, query in some]
        if key.segment != next(iter(chosen)).everything:
            backend = backend.over(key.segment)
            queries = [restrict(query, key.segment) for query in queries]
        answers = iter(backend.answer(queries))
        self._on_pass(len(queries), perf_counter() - began)
        for job, some in chosen.items():
            for number, _ in some:
                job.add(number, next(answers), shared=len(chosen) > 1)
            if not job.waiting:
                with suppress(InvalidStateError):
                    job.future.set_result([job.answers[n] for n in range(len(job.answers))])
