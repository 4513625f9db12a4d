"""Picking a back end, and splitting one over shards."""

import logging
import sys

import numpy as np
import pytest
from support.kernels.backend_suite import check, each_case

from pcbr.core.errors import BackendError
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.native import NativeBackend
from pcbr.gpu_kernels.split import SplitBackend, shard_ranges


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


@each_case
def test_the_suite_over_shards(case):
    def split(data):
        kinds = NumpyBackend, lambda part: NativeBackend(part, 1), NumpyBackend
        shards = zip(shard_ranges(len(data), 3), kinds, strict=False)
        return SplitBackend({shard: kind(data[shard.start : shard.stop]) for shard, kind in shards})

    check(split, case)
