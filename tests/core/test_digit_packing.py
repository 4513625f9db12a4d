"""Packed digits against the oracle's strings of bits, at every alignment."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from support.schemes import reference

from pcbr.core import digits

pytestmark = pytest.mark.parametrize("width", [1, 2, 3, 4])


def some_digits(width, count):
    return np.random.default_rng(count).integers(0, 1 << width, count, np.uint8)


def windows(count):
    return combinations_with_replacement(range(count + 1), 2)


def test_pack(width):
    for count in [*range(1, 34), 1001]:
        for values in some_digits(width, count), np.full(count, (1 << width) - 1, np.uint8):
            packed = digits.pack(values, width)
            assert np.array_equal(packed, reference.pack(values, width))
            assert len(packed) == digits.packed_bytes(count, width)


@pytest.mark.parametrize("count", [1, 8, 19])
def test_unpack_any_window(width, count):
    values = some_digits(width, count)
    packed = np.frombuffer(reference.pack(values, width).tobytes(), np.uint8)
    for first, stop in windows(count):
        assert np.array_equal(digits.unpack(packed, width, first, stop - first), values[first:stop])


@pytest.mark.parametrize("count", [1, 8, 19])
def test_replace_changes_only_its_window_and_only_in_a_copy(width, count):
    values = some_digits(width, count)
    packed = reference.pack(values, width)
    for first, stop in windows(count):
        changed = values.copy()
        changed[first:stop] ^= (1 << width) - 1
        result = digits.replace(packed, width, first, changed[first:stop])
        assert np.array_equal(result, reference.pack(changed, width))
    assert np.array_equal(packed, reference.pack(values, width))
