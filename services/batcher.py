"""Turns the queries of all calls into passes over the data, on one thread.

- A pass starts as soon as there is work, so a lone query never waits for company.
- A pass answers one shape of query, for every call that is waiting with that shape.
- Calls take turns to choose the shape, so a query waits for at most one pass of each other call.
- A cancelled call is dropped before the next pass.
"""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from time import perf_counter

from pcbr.core.geometry import Bytes
from pcbr.core.query import Query, SelectionQuery
from pcbr.gpu_kernels.backend import Backend

PASS_QUERIES = 256  # more in one pass gain nothing, and make the others wait longer


class _Job:
    def __init__(self, backend: Backend, queries: Sequence[Query], messages: int) -> None:
        self.backend = backend
        self.future: Future[list[Bytes]] = Future()
        self.answers: dict[int, Bytes] = {}
        self.shapes: dict[Hashable, deque[tuple[int, Query]]] = defaultdict(deque)
        scans = 0.0
        for number, query in enumerate(queries):
            if isinstance(query, SelectionQuery):
                self.shapes[query.shape].append((number, query))
            else:  # these share nothing, so a pass takes only about one dataset's worth of them
                self.shapes[id(self), int(scans)].append((number, query))
                scans += len(query.numbers) / (messages * query.subpackets)


_Pass = dict[_Job, list[tuple[int, Query]]]


class Batcher:
    def __init__(self, on_pass: Callable[[int, float], object] = lambda count, time: None) -> None:
        self._on_pass = on_pass
        self._jobs: list[_Job] = []
        self._changed = threading.Condition()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="pcbr-batcher", daemon=True)
        self._thread.start()

    def submit(
        self, backend: Backend, queries: Sequence[Query], messages: int
    ) -> Future[list[Bytes]]:
        """The answers to queries about a back end's `messages`. Cancel it to withdraw them."""
        job = _Job(backend, queries, messages)
        with self._changed:
            self._jobs.append(job)
            self._changed.notify()
        return job.future

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join()

    def _run(self) -> None:
        while not self._closed:
            self._answer(self._next_pass())

    def _next_pass(self) -> _Pass:
        with self._changed:
            self._jobs = [job for job in self._jobs if not job.future.done()]
            if not self._jobs:
                self._changed.wait_for(lambda: self._jobs or self._closed)
                return {}
            leader, chosen, room = self._jobs[0], {}, PASS_QUERIES
            shape = next(iter(leader.shapes))
            for job in self._jobs:
                if room and job.backend is leader.backend and (waiting := job.shapes.get(shape)):
                    chosen[job] = [waiting.popleft() for _ in range(min(room, len(waiting)))]
                    room -= len(chosen[job])
                    if not waiting:
                        del job.shapes[shape]
            self._jobs = [job for job in self._jobs if job not in chosen]
            return chosen

    def _answer(self, chosen: _Pass) -> None:
        if not chosen:
            return
        queries = [query for some in chosen.values() for _, query in some]
        began = perf_counter()
        try:
            answers = iter(next(iter(chosen)).backend.answer(queries))
            self._on_pass(len(queries), perf_counter() - began)
            for job, some in chosen.items():
                for (number, _), answer in zip(some, answers, strict=False):
                    # A view would let one slow reader keep everybody's answers in memory.
                    job.answers[number] = answer.copy() if len(chosen) > 1 else answer
                if not job.shapes:
                    with suppress(InvalidStateError):
                        job.future.set_result([job.answers[n] for n in range(len(job.answers))])
        except Exception as error:
            for job in chosen:
                with suppress(InvalidStateError):
                    job.future.set_exception(error)
        with self._changed:  # behind the calls that arrived meanwhile
            self._jobs += chosen
