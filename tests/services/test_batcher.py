"""Who shares a pass, and in which order. A gate holds each pass, so nothing here is timed."""

import asyncio
import queue
from concurrent.futures import Future
from contextlib import closing
from unittest.mock import AsyncMock, Mock

import numpy as np
import pytest
from support.kernels.backend_suite import buckets, selections, sparse
from support.schemes import reference

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Geometry
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.services.scheduling import chunks
from pcbr.services.scheduling.batcher import Batcher
from pcbr.services.scheduling.jobs import ExtentQueries
from pcbr.services.scheduling.pipeline import QueryGroup
from pcbr.services.service import Service
from pcbr.services.version import Array, Extent

RNG = np.random.default_rng(0)
DATA = RNG.integers(0, 256, (12, 10), np.uint8)


def whole(backend):
    return Extent(Array(Geometry(DATA.size, 10), backend), range(len(DATA)))


class Gated(NumpyBackend):
    def __init__(self):
        super().__init__(DATA)
        self.entered, self.verdicts = queue.Queue(), queue.Queue()

    def answer(self, queries):
        self.entered.put([getattr(query, "block_length", "sparse") for query in queries])
        if error := self.verdicts.get(timeout=60):
            raise error
        return super().answer(queries)

    def current(self):
        return self.entered.get(timeout=60)

    def next(self, error=None):
        self.verdicts.put(error)
        return self.current()


@pytest.fixture
def backend():
    return Gated()


@pytest.fixture
def ask(backend):
    """Submits one call with the given block lengths. A lone first query is already being held.

    Each asks for one column, so that different lengths cannot share a pass.
    """

    def submit(*folds, to=backend):
        others = {"sparse": sparse(RNG, 12, 1, [12]), "buckets": buckets(RNG, 12, 7)}
        queries = [others.get(fold) or selections(RNG, 1, 12, 1, fold, rows=1)[0] for fold in folds]
        future = batcher.submit([ExtentQueries(whole(to), queries)], "one")
        future.expected = [reference.answer(query, DATA).tolist() for query in queries]
        return future

    with closing(Batcher()) as batcher:
        submit(12)
        assert backend.current() == [12]
        yield submit
        backend.verdicts.put(None)


def is_right(future):
    return [answer.tolist() for answer in future.result(60)] == future.expected


def test_what_arrived_during_a_pass_makes_up_the_next(backend, ask):
    calls = [ask(1), ask(4, 1, 4), ask(1, 1), ask(4)]
    assert backend.next() == [1, 1, 1, 1]
    assert backend.next() == [4, 4, 4]
    backend.verdicts.put(None)
    assert all(map(is_right, calls))
    assert all(answer.base is None for call in calls for answer in call.result())


@pytest.mark.parametrize(
    ("huge", "first_pass"),
    [([1] * 600, [1] * 256), (range(1, 11), [1]), (["sparse"] * 9, ["sparse"])],
)
def test_a_small_call_waits_for_one_pass_of_a_huge_one(backend, ask, huge, first_pass):
    large = ask(*huge)
    assert backend.next() == first_pass
    small = ask(11)
    assert backend.next() == [11]
    for _ in range(10):
        backend.verdicts.put(None)
    assert is_right(small) and is_right(large)


def test_a_cancelled_call_gets_no_further_pass(backend, ask):
    begun, waiting, _ = ask(1, 2), ask(3), ask(4)
    assert backend.next() == [1]
    assert begun.cancel() and waiting.cancel()
    ask(5)
    assert [backend.next(), backend.next()] == [[4], [5]]


def test_a_query_gets_on_at_the_next_segment_and_off_after_a_round(backend, ask, monkeypatch):
    monkeypatch.setattr("pcbr.services.scheduling.jobs.MIN_SEGMENT_BYTES", 1)
    monkeypatch.setattr("pcbr.services.scheduling.jobs.MIN_SEGMENT_HEIGHT", 0)
    early = ask(5)
    assert backend.next() == [5]
    late = ask(5, 5)
    assert backend.next() == [5, 5, 5]
    assert backend.next() == [5, 5] and is_right(early) and not late.done()
    backend.verdicts.put(None)
    assert is_right(late)


def test_a_lone_query_at_an_idle_server_takes_one_pass(monkeypatch):
    monkeypatch.setattr("pcbr.services.scheduling.jobs.MIN_SEGMENT_BYTES", 1)
    monkeypatch.setattr("pcbr.services.scheduling.jobs.MIN_SEGMENT_HEIGHT", 1)
    passes = []
    for count in 1, 2:
        with closing(Batcher(lambda queries, seconds: passes.append(queries))) as batcher:
            queries = selections(RNG, count, 12)
            batcher.submit([ExtentQueries(whole(NumpyBackend(DATA)), queries)], "one").result(60)
    assert passes == [1, 2, 2]


def test_calls_share_a_pass_as_far_as_their_answers_fit(backend):
    with closing(Batcher(pass_bytes=100)) as batcher:
        for count in 4, 1, 1, 1:  # a query's answer is 40 bytes
            batcher.submit([ExtentQueries(whole(backend), selections(RNG, count, 12, 1, 4))], "one")
            if count == 4:
                assert backend.current() == [4] * 4, "one call's chunk is never split"
        assert [backend.next(), backend.next()] == [[4, 4], [4]]
        backend.verdicts.put(None)


def test_versions_never_share_a_pass(backend, ask):
    other = Gated()
    other.verdicts.put(None)
    ask(1), ask(1, to=other), ask(1)
    assert backend.next() == [1, 1]


def test_a_failed_pass_fails_its_own_calls_only(backend, ask):
    failed, spared = ask(1, 3), ask(2)
    backend.next()
    assert backend.next(BackendError("broken")) == [2]
    backend.verdicts.put(None)
    assert isinstance(failed.exception(60), BackendError) and is_right(spared)


def test_portions_are_bounded_and_cover_the_answers_in_order(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 70)
    monkeypatch.setattr(chunks, "SLICE_BYTES", 25)
    queries = [selections(RNG, 1, 12, 1, fold)[0] for fold in (1, 5, 2, 12, 3, 3, 3, 7)]
    queries.append(sparse(RNG, 12, 2, [2] * 11))
    answers = [b""] * len(queries)
    for chunk in chunks.cut_into_chunks(queries, Geometry(DATA.size, 10)):
        held = 0
        for number, offset, part in chunk:
            assert offset == len(answers[number]) and not any(answers[number + 1 :])
            answers[number] += reference.answer(part, DATA).tobytes()
            held += len(answers[number]) - offset
        assert 0 < held <= 70
    assert answers == [reference.answer(query, DATA).tobytes() for query in queries]


@pytest.mark.parametrize("ready", [0, 1], ids=["while computing", "while writing"])
def test_a_cancelled_call_withdraws_its_portion(monkeypatch, ready):
    monkeypatch.setattr(chunks, "SLICE_BYTES", 10)
    monkeypatch.setattr("pcbr.services.scheduling.pipeline.SLICE_BYTES", 10)
    futures = []

    def submit(work, connection):
        futures.append(Future())
        if len(futures) <= ready:
            futures[-1].set_result(NumpyBackend(DATA).answer(work[0].queries))
        return futures[-1]

    async def call_and_cancel():
        service = Service(None, None, None, None, Mock(), "")
        ticket = Mock(wait=lambda writing: writing, asked=1 << 30)
        context = Mock(send_initial_metadata=AsyncMock(), write=lambda _: asyncio.Event().wait())
        queries = selections(RNG, 1, 12, 1, 12)
        group = QueryGroup(
            0,
            queries,
            whole(None),
            Mock(submit=submit, answer_if_trivial=lambda *_: None),
        )
        call = asyncio.create_task(service._answer([group], ticket, context))
        while len(futures) <= ready and not call.done():
            await asyncio.sleep(0)
        call.cancel()
        await asyncio.wait([call])

    asyncio.run(call_and_cancel())
    assert [future.cancelled() for future in futures] == [False] * ready + [True]


def test_a_lone_query_gets_through_between_the_tables_of_a_batch(backend, ask):
    batch = ask(*["buckets"] * 4)
    assert backend.next() == ["sparse"]
    lone = ask(1)
    assert [backend.next() for _ in range(4)] == [[1], ["sparse"], ["sparse"], ["sparse"]]
    assert lone.done() and not batch.done()
