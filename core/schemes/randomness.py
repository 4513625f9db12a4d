"""Exactly uniform digits and permutations from the operating system's random bytes."""

import os
from collections.abc import Callable
from functools import cache

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes, Numbers, ceil_div

_POSITION_BITS = np.uint64(16)  # a permutation has at most 2^16 positions


@cache
def _digit_table(base: int) -> tuple[Bytes, bytes]:
    """Return the digits that each byte stands for, and the bytes to reject.

    Without the rejected bytes, every run of digits is exactly as likely as any other.
    """
    digits_per_byte = max(count for count in range(1, 9) if base**count <= 256)
    runs = base**digits_per_byte
    first_rejected = 256 // runs * runs
    place_values = base ** np.arange(digits_per_byte)
    table = (np.arange(256)[:, None] // place_values) % base
    return table.astype(np.uint8), bytes(range(first_rejected, 256))


class Randomness:
    """The source of all that the schemes draw. Only tests replace the operating system's."""

    def __init__(self, source: Callable[[int], bytes] = os.urandom) -> None:
        self._source = source

    def seed(self) -> int:
        """Draw 64 bits for a public mapping."""
        return int.from_bytes(self._source(8), "little")

    def root(self) -> int:
        """Draw 128 secret bits, for the root of a key."""
        return int.from_bytes(self._source(16), "little")

    def digits(self, base: int, count: int) -> Bytes:
        """Draw `count` independent digits below `base`, packed."""
        width = (base - 1).bit_length()
        is_power_of_two = base == 1 << width
        if is_power_of_two:
            size = packing.packed_bytes(count, width)
            packed = np.frombuffer(self._source(size), np.uint8).copy()
            packing.clear_spare_bits(packed, count, width)
            return packed
        table, rejected = _digit_table(base)
        needed = ceil_div(count, table.shape[1])
        drawn = b""
        while len(drawn) < needed:
            drawn += self._source(needed - len(drawn)).translate(None, rejected)
        unpacked = table.take(np.frombuffer(drawn, np.uint8), axis=0)
        return packing.pack(unpacked.reshape(-1)[:count], width)

    def permutations(self, count: int, length: int) -> Numbers:
        """Draw `count` independent permutations of range(length), one to a row.

        Sorting by random keys is uniform when no keys tie, so a row with a tie is drawn again.
        """
        keys = np.frombuffer(self._source(8 * count * length), "<u8").reshape(count, length)
        # Each key carries its position in its low bits, so a plain sort gives the permutation.
        tagged = (keys << _POSITION_BITS) | np.arange(length, dtype=np.uint64)
        tagged.sort(axis=1)
        keys = tagged >> _POSITION_BITS
        positions: Numbers = (tagged ^ (keys << _POSITION_BITS)).view(np.int64)
        has_tie = (keys[:, 1:] == keys[:, :-1]).any(axis=1)
        tied_rows = np.flatnonzero(has_tie)
        if len(tied_rows):
            positions[tied_rows] = self.permutations(len(tied_rows), length)
        return positions
