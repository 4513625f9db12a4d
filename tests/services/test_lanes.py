"""Which passes over extents run side by side. Gates hold the passes, so nothing here is timed."""

import queue
import threading
from contextlib import closing

import numpy as np
import pytest
from support.kernels.backend_suite import selections
from support.processes.running import eventually
from support.schemes import reference

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Geometry
from pcbr.gpu_kernels.native import NativeBackend
from pcbr.services.scheduling.batcher import Batcher
from pcbr.services.scheduling.jobs import ExtentQueries
from pcbr.services.version import Array, Extent

DATA = np.random.default_rng(0).integers(0, 256, (100, 10), np.uint8)
LENGTH = 10  # of every extent; each is known by its first message


class Gated(NativeBackend):
    """Reports each pass and each read from disk as it begins, and holds it until it is let go."""

    def __init__(self, lanes):
        super().__init__(DATA, lanes)
        self.begun = queue.Queue()
        self.gates = {first: threading.Event() for first in range(91)}
        self.on_disk = set()
        self.broken = set()

    def over(self, messages):
        narrowed = super().over(messages)
        narrowed.first = messages.start
        return narrowed

    def is_in_memory(self, messages):
        return messages.start not in self.on_disk

    def read_in(self, messages):
        self.begun.put(("read", messages.start))
        assert self.gates[messages.start].wait(60)

    def select(self, queries):
        self.begun.put((self.first, len(queries), self._share_of_threads()))
        assert self.gates[self.first].wait(60)
        if self.first in self.broken:
            raise BackendError("broken")
        return super().select(queries)

    def next(self):
        return self.begun.get(timeout=60)

    def let_go(self, *firsts):
        for first in firsts:
            self.gates[first].set()


@pytest.fixture
def batcher():
    with closing(Batcher()) as batcher:
        yield batcher


def work_for(backend, *firsts):
    array = Array(Geometry(DATA.size, 10), backend)
    rng = np.random.default_rng(firsts)
    return [
        ExtentQueries(Extent(array, range(first, first + LENGTH)), selections(rng, 1, LENGTH))
        for first in firsts
    ]


def ask(batcher, backend, *firsts, connection="one"):
    work = work_for(backend, *firsts)
    future = batcher.submit(work, connection)
    future.expected = [
        reference.answer(query, DATA[extent.messages]).tolist() for extent, (query,) in work
    ]
    return future


def is_right(future):
    return [answer.tolist() for answer in future.result(60)] == future.expected


def test_extents_run_side_by_side_and_queries_of_one_extent_share_a_pass(batcher):
    backend = Gated(lanes=2)
    calls = [ask(batcher, backend, 1)]
    assert backend.next() == (1, 1, 2), "a lone pass has every thread"
    calls += [ask(batcher, backend, 1), ask(batcher, backend, 2)]
    assert backend.next() == (2, 1, 1), "the second query of extent 1 waits for its lane"
    calls += [ask(batcher, backend, 3, 1), ask(batcher, backend, 3)]
    backend.let_go(2)
    assert backend.next() == (3, 2, 1)
    backend.let_go(1)
    assert backend.next() == (1, 2, 1)
    backend.let_go(3)
    assert all(map(is_right, calls))


def test_one_call_uses_several_lanes_and_ends_with_its_last_pass(batcher):
    backend = Gated(lanes=3)
    call = ask(batcher, backend, 5, 6, 7, 8)
    assert {backend.next()[0] for _ in range(3)} == {5, 6, 7}
    backend.let_go(6, 7, 8)
    assert backend.next()[0] == 8
    assert is_right(ask(batcher, backend, 8))
    assert not call.done()
    backend.let_go(5)
    assert is_right(call)


def test_a_failure_in_one_lane_fails_the_call_and_spares_the_lanes(batcher):
    backend = Gated(lanes=2)
    backend.broken.add(1)
    call = ask(batcher, backend, 1, 2)
    assert {backend.next()[0] for _ in range(2)} == {1, 2}
    backend.let_go(1)
    assert isinstance(call.exception(60), BackendError)
    backend.let_go(2)
    later = ask(batcher, backend, 3, 4)
    assert {backend.next()[0] for _ in range(2)} == {3, 4}
    backend.let_go(3, 4)
    assert is_right(later)


def test_a_read_from_disk_holds_up_no_extent_in_memory(batcher):
    backend = Gated(lanes=1)
    backend.on_disk.add(1)
    assert batcher.answer_if_trivial(work_for(backend, 1)) is None, "it would block the event loop"
    slow = [ask(batcher, backend, 1)]
    assert backend.next() == ("read", 1)
    slow.append(ask(batcher, backend, 1))
    backend.let_go(2)
    assert is_right(ask(batcher, backend, 2))
    assert backend.next()[0] == 2
    backend.let_go(1)
    assert backend.next()[:2] == (1, 2), "one read serves both, even if it is evicted at once"
    assert all(map(is_right, slow))


def test_the_disk_serves_connections_in_turn(batcher, monkeypatch):
    monkeypatch.setattr("pcbr.services.scheduling.batcher.DISK_THREADS", 1)
    backend = Gated(lanes=1)
    backend.on_disk.update(range(1, 6))
    busy = ask(batcher, backend, 1, 2, 3, 4, connection="busy")
    assert backend.next() == ("read", 1)
    lone = ask(batcher, backend, 5, connection="lone")
    eventually(lambda: len(batcher._disk_passes) == 4)
    backend.let_go(*range(1, 6))
    assert [backend.next()[:2] for _ in range(2)] == [(1, 1), ("read", 5)]
    assert is_right(lone) and is_right(busy)


def test_a_connection_far_ahead_takes_no_more_lanes_from_one_that_waits(batcher):
    backend = Gated(lanes=2)
    calls = [ask(batcher, backend, 1, connection="busy")]
    assert backend.next()[0] == 1
    batcher._turns.charge("busy", 1 << 40)
    calls += [ask(batcher, backend, 1, connection="lone")]
    calls += [ask(batcher, backend, 2, connection="busy")]
    with batcher._changed:
        assert batcher._choose_pass() is None and len(batcher._busy_lanes) == 1
    backend.let_go(1, 2)
    assert all(map(is_right, calls))
