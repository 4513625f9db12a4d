"""Putting a block back in order, in place."""

import numpy as np
import pytest

from pcbr.client.retrieval import blocks


@pytest.mark.parametrize("swap_bytes", [1, 6, 1000])
def test_every_rotation(monkeypatch, swap_bytes):
    monkeypatch.setattr(blocks, "_SWAP_BYTES", swap_bytes)
    for count in range(1, 20):
        for turn in range(count):
            rows = np.arange(3 * count, dtype=np.uint8).reshape(count, 3)
            expected = np.roll(rows, -turn, axis=0)
            blocks.rotate(rows, turn)
            assert np.array_equal(rows, expected)
