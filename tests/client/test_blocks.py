"""Putting a block back in order, in place."""

import pytest

from pcbr.client.blocks import rotate


@pytest.mark.parametrize("spare_bytes", [1, 2, 5, 100])
def test_every_rotation(spare_bytes):
    for size in range(40):
        for turn in range(size + 1):
            view = memoryview(bytearray(range(size)))
            rotate(view, turn, spare_bytes)
            assert list(view) == [*range(turn, size), *range(turn)]
