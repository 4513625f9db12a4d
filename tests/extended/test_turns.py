"""Connections take turns by the work done for them. Passes are counted, and nothing is timed."""

import queue
import sys
from contextlib import closing

import numpy as np
import pytest
from support.network.relay import channel, stub
from support.processes.running import Servers, eventually, random_dataset

from pcbr.core.geometry import Geometry
from pcbr.core.query import BucketQuery, SelectionQuery, SparseQuery
from pcbr.gpu_kernels.backend import Backend
from pcbr.services.scheduling.batcher import Batcher
from pcbr.services.scheduling.chunks import largest_pass
from pcbr.services.scheduling.jobs import ExtentQueries
from pcbr.services.scheduling.turns import Turns
from pcbr.services.version import Array, Extent
from pcbr.v1 import pcbr_pb2 as pb

GIB = 1 << 30
MESSAGES = 1 << 16
DIGITS = np.zeros(MESSAGES // 2, np.uint8)


class Pretended(Backend):
    """1 GiB that nobody reads. It reports each pass, and holds it until it is let go."""

    def __init__(self, divisible=True):
        self.divisible = divisible
        self.passes, self.gate = queue.Queue(), queue.Queue()

    def over(self, messages):
        narrowed = Pretended()
        narrowed.answer = lambda queries: self.answer(queries, len(messages))
        return narrowed

    def answer(self, queries, messages=MESSAGES):
        self.passes.put((queries, messages))
        self.gate.get(timeout=60)
        return [np.zeros((1, 1), np.uint8) for _ in queries]

    def current(self):
        return self.passes.get(timeout=60)

    def next(self):
        self.gate.put(None)
        return self.current()


def scans(queries, messages):
    """What a pass takes on AVX2 by the figures in docs/performance.md, with nothing folded."""
    shapes = [query.shape for query in queries if isinstance(query, SelectionQuery)]
    total = 0.55 * (len(queries) - len(shapes))
    for shape in set(shapes):
        subpackets, length, _, rows = shape
        count = shapes.count(shape)
        total += min(count * 1.1 / (subpackets + 1), 2.5 + 0.045 * count) * rows / length
    return total * messages / MESSAGES


def selection(length, subpackets=1, rows=None):
    return SelectionQuery(subpackets, length, 0, rows or length, DIGITS)


@pytest.fixture
def serve(enter):
    def serve(backend):
        batcher = enter(closing(Batcher(pass_bytes=largest_pass(GIB))))
        enter(closing(LetsAllGo(backend)))
        array = Array(Geometry(GIB, GIB // MESSAGES), backend)

        def submit(connection, queries, messages=range(MESSAGES)):
            return batcher.submit([ExtentQueries(Extent(array, messages), queries)], connection)

        return submit

    return serve


class LetsAllGo:
    def __init__(self, backend):
        self.backend = backend

    def close(self):
        for _ in range(1000):
            self.backend.gate.put(None)


def scans_until_answered(backend, future, pass_in_progress):
    """The work from the start of the pass in progress to the end of the future's last pass."""
    total = 0
    while not future.done():
        total += scans(*pass_in_progress)
        pass_in_progress = backend.next()
    return total


HALF_THE_MESSAGES = SparseQuery(1, np.array([0, MESSAGES // 2]), np.arange(0, MESSAGES, 2))
BUSY_CALLS = {
    "the reader's length": lambda n: [selection(2)] * 256,
    "another length": lambda n: [selection(1)] * 256,
    "single queries": lambda n: [selection(n + 1)],
    "every length": lambda n: [selection(length) for length in range(1, 65)],
    "long blocks": lambda n: [selection(129, subpackets=15)] * 256,
    "a shape each": lambda n: [selection(2000 + n, rows=500)] * 8,
    "buckets": lambda n: [BucketQuery(1, n, 100, 0, 100, DIGITS)] * 4,
    "sparse": lambda n: [HALF_THE_MESSAGES] * 16,
}


@pytest.mark.parametrize("divisible", [True, False], ids=["segments", "whole passes"])
@pytest.mark.parametrize("busy_call", BUSY_CALLS.values(), ids=BUSY_CALLS)
def test_a_lone_reader_waits_for_at_most_ten_scans(serve, busy_call, divisible):
    backend = Pretended(divisible)
    submit = serve(backend)
    for number in range(64):
        submit("busy", busy_call(number))
    current = backend.current()
    for _ in range(4):
        for number in range(64):
            submit("busy", busy_call(number))
        reading = submit("lone", [selection(2)])
        assert scans_until_answered(backend, reading, current) <= 10
        current = backend.next()


def test_tiny_passes_count_too(serve):
    backend = Pretended()
    submit = serve(backend)
    for first in range(500):
        submit("busy", [selection(1)], range(first, first + 1))
    backend.current()
    reading = submit("lone", [selection(2)])
    passes = 0
    while not reading.done():
        backend.next()
        passes += 1
    assert passes < 100


def test_a_connection_alone_gets_full_passes(serve):
    backend = Pretended()
    submit = serve(backend)
    for _ in range(3):
        submit("busy", [selection(2)] * 256)
    passes = [backend.current(), *(backend.next() for _ in range(11))]
    assert [len(queries) for queries, _ in passes] == [256] * 12


def test_a_crowd_of_all_lengths_shares_its_passes(serve):
    backend = Pretended()
    submit = serve(backend)
    submit("first", [selection(1)])
    backend.current()
    for number in range(64):
        submit(str(number), [selection([2, 5, 17, 65][number % 4])])
    assert [len(backend.next()[0]) for _ in range(4)] == [64] * 4


def test_heavy_and_light_passes_get_equal_work(serve):
    backend = Pretended()
    submit = serve(backend)
    for number in range(200):
        submit("heavy", [selection(2)] * 64)
        submit("light", [BucketQuery(1, number, 100, 0, 100, DIGITS)])
    backend.current()
    work = {SelectionQuery: 0, BucketQuery: 0}
    for _ in range(150):
        queries, messages = backend.next()
        work[type(queries[0])] += scans(queries, messages)
    assert 0.75 < work[SelectionQuery] / work[BucketQuery] < 1.33


def test_ever_new_connections_starve_nobody(serve):
    backend = Pretended()
    submit = serve(backend)
    batch = submit("old", [selection(1, subpackets=2)] * 256)
    backend.current()
    for number in range(200):
        submit(str(number), [selection(2)])
        backend.next()
        if batch.done():
            break
    assert batch.done()


def test_a_pause_between_calls_clears_no_lead():
    turns = Turns()
    turns.charge("busy", 8)
    turns.share_out(8, {"busy", "lone"})
    turns.charge("lone", 1)
    turns.share_out(1, {"lone", "third"})
    assert turns.lead("busy") > turns.lead("third") > turns.lead("lone")


@pytest.mark.parametrize(("staying_work", "visiting_work"), [(8, 0), (0, 8)])
def test_visitors_leave_neither_debt_nor_credit_behind(staying_work, visiting_work):
    turns = Turns()
    turns.charge("staying", staying_work)
    turns.charge("visitor", visiting_work)
    turns.share_out(8, {"staying", "visitor"})
    turns.recentre({"staying"})
    assert turns.lead("staying") == 0
    turns.charge("staying", 8)
    turns.share_out(8, {"staying"})
    assert list(turns._leads) == ["staying"], "those that left are forgotten"


def test_a_trickle_of_readers_does_not_put_a_busy_connection_in_debt(serve):
    backend = Pretended()
    submit = serve(backend)
    for _ in range(64):
        submit("busy", [selection(1, subpackets=2)] * 256)
    current = backend.current()
    for number in range(30):
        scans_until_answered(backend, submit(str(number), [selection(2)]), current)
    for _ in range(64):
        submit("other", [selection(2)] * 256)
    assert 2 in {backend.next()[0][0].subpackets for _ in range(4)}


# A server that prints a line for each job and each pass, and slows its passes so that calls queue.
COUNTING = """import os, time
from pcbr.services.scheduling.batcher import Batcher
submit, answer = Batcher.submit, Batcher._answer
def noting_submit(self, work, *more):
    os.write(2, b"job %d\\n" % work[0].queries[0].subpackets)
    return submit(self, work, *more)
def noting_answer(self, extent, segment, queries):
    os.write(2, b"pass %d\\n" % queries[0].subpackets)
    time.sleep(0.02)
    return answer(self, extent, segment, queries)
Batcher.submit, Batcher._answer = noting_submit, noting_answer
import pcbr.cli.__main__"""


def test_a_server_tells_connections_apart(tmp_path, enter):
    path, _ = random_dataset(tmp_path, 8 << 20, 1 << 20)
    servers = enter(Servers(path, 1, launcher=[sys.executable, "-c", COUNTING]))

    def call(connection, subpackets, count):
        everything = np.arange(8 * subpackets, dtype="<u4")
        row_ends = len(everything).to_bytes(4, "little")
        matrix = pb.Sparse(number_bytes=4, numbers=everything.tobytes(), row_ends=row_ends)
        query = pb.Query(subpackets=subpackets, sparse=matrix)
        request = pb.RetrieveRequest(dataset_id=bytes.fromhex(servers.id), queries=[query] * count)
        return stub(connection).Retrieve(request)

    busy = enter(channel(servers[0].address))
    calls = [call(busy, 1024, 32) for _ in range(64)]
    eventually(lambda: servers[0].log.count("job 1024") == len(calls))
    assert list(call(enter(channel(servers[0].address)), 2, 1))
    lines = servers[0].log.splitlines()
    assert lines.index("pass 2") - lines.index("job 2") <= 3
