"""pcbr bench. Its figures are not judged here."""

import re

import pytest
from support.processes.running import fails, succeeds

from pcbr.core.errors import PcbrError
from pcbr.gpu_kernels import measure
from pcbr.gpu_kernels.fallback import NumpyBackend


def test_every_back_end_and_batch_size_beside_the_memory_limit():
    shown = succeeds("bench", "--size=200kB", "--message-size=999", "-N4", "-D3", "--threads=2")
    rows = [re.split(r"  +", line) for line in shown.decode().splitlines() if "  " in line][1:]
    cpu = [
        (row[0].split()[0], row[1], int(row[2])) for row in rows if not row[0].startswith("cuda")
    ]
    names = "native", "native", "numpy"
    ways = {"a query each": (1, 4, 16, 64, 256), "buckets": (64, 256, 1024, 4096)}
    assert cpu == [(name, way, size) for name in names for way in ways for size in ways[way]]
    assert shown.count(b"memory limit") == 2


def test_a_dataset_of_ones_own(shared):
    assert b"97 messages" in succeeds("bench", shared.dataset, "--backend", "numpy")
    assert "its own sizes" in fails("bench", shared.dataset, "--size", "1MB")
    assert "must fit" in fails("bench", "--size", "15TiB")


def test_a_wrong_answer_is_caught_before_timing():
    class Faulty(NumpyBackend):
        def select(self, queries):
            answers = super().select(queries)
            answers[5, 2, -1] ^= 1
            return answers

    data, queries = measure.random_messages(50, 100), measure.random_queries(9, 50, 4, 3)
    measure.check_answers(NumpyBackend(data), data, queries)
    with pytest.raises(PcbrError, match="answered wrongly"):
        measure.check_answers(Faulty(data), data, queries)
