"""Picking a back end, and splitting one over shards."""

import logging
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest
from support.kernels.backend_suite import (
    assert_answers,
    check,
    check_extents,
    each_case,
    selections,
)
from support.processes.running import eventually
from support.schemes import reference

from pcbr.core.errors import BackendError
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.native import NativeBackend
from pcbr.gpu_kernels.split import SplitBackend, restrict, shard_ranges


def test_without_cupy(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.delitem(sys.modules, "pcbr.gpu_kernels.cuda.backend", raising=False)
    data = np.zeros((3, 3), np.uint8)
    with caplog.at_level(logging.INFO):
        assert BackendChoice().open(data).name.startswith("native")
    assert "CuPy is not installed" in caplog.text
    with pytest.raises(BackendError, match="CuPy is not installed"):
        BackendChoice("cuda").open(data)


def test_shards_are_even_and_cover_the_messages():
    for messages in range(1, 100):
        for count in range(1, 8):
            shards = shard_ranges(messages, count)
            assert [message for shard in shards for message in shard] == list(range(messages))
            assert len(shards) == min(count, -(-messages // 8))
            assert max(map(len, shards)) < messages / count + 8


def split(data):
    kinds = NumpyBackend, lambda part: NativeBackend(part, 1), NumpyBackend
    shards = zip(shard_ranges(len(data), 3), kinds, strict=False)
    return SplitBackend({shard: kind(data[shard.start : shard.stop]) for shard, kind in shards})


@each_case
def test_the_suite_over_shards(case):
    check(split, case)


def test_extents_over_shards():
    check_extents(split)


@pytest.mark.parametrize("subpackets", [1, 2, 5, 15])
def test_a_restricted_query_has_exactly_the_digits_of_its_messages(subpackets):
    (query,) = selections(np.random.default_rng(0), 1, 27, subpackets)
    digits = reference.unpack(query.digits, query.width, 27)
    for stop in range(1, 28):
        for start in range(stop):
            expected = reference.pack(digits[start:stop], query.width)
            assert np.array_equal(restrict(query, range(start, stop)).digits, expected)


def test_a_lane_names_the_shards_that_hold_the_messages():
    backend = split(np.zeros((96, 1), np.uint8))
    assert backend.lanes == 3
    assert backend.lane_of(range(33, 40)) == backend.lane_of(range(32, 64))
    assert len({backend.lane_of(range(first, first + 2)) for first in (30, 31, 32, 63, 64)}) == 5
    assert backend.over(range(30, 90)).lane_of(range(2, 9)) == backend.lane_of(range(32, 39))


def test_shards_work_side_by_side_and_each_on_one_pass():
    rng = np.random.default_rng(0)
    data = rng.integers(0, 256, (96, 5), np.uint8)
    queries = selections(rng, 2, 20)
    started = []
    gate = threading.Event()

    class Held(NumpyBackend):
        def __init__(self, shard):
            super().__init__(data[shard.start : shard.stop])
            self.first = shard.start

        def answer(self, queries):
            started.append(self.first)
            gate.wait()
            return super().answer(queries)

    backend = SplitBackend({shard: Held(shard) for shard in shard_ranges(96, 3)})

    def read(first):
        assert_answers(backend.over(range(first, first + 20)), queries, data[first : first + 20])

    with ThreadPoolExecutor(3) as pool:
        try:
            reads = [pool.submit(read, first) for first in (1, 12, 67)]
            eventually(lambda: set(started) == {0, 64})
            assert not wait(reads, timeout=0.1).done
            assert len(started) == 2
        finally:
            gate.set()
    for each in reads:
        each.result()
    assert sorted(started) == [0, 0, 64]
