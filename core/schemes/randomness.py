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
    """The digits that each byte stands for, and the bytes to reject so that all are as likely."""
    per_byte = max(count for count in range(1, 9) if base**count <= 256)
    accepted = 256 // base**per_byte * base**per_byte
    table = np.arange(256)[:, None] // base ** np.arange(per_byte) % base
    return table.astype(np.uint8), bytes(range(accepted, 256))


class Randomness:
    """All that the schemes draw. Only tests pass another source."""

    def __init__(self, source: Callable[[int], bytes] = os.urandom) -> None:
        self._source = source

    def seed(self) -> int:
        """64 bits for a public mapping."""
        return int.from_bytes(self._source(8), "little")

    def root(self) -> int:
        """128 secret bits."""
        return int.from_bytes(self._source(16), "little")

    def digits(self, base: int, count: int) -> Bytes:
        """`count` independent digits below `base`, packed."""
        width = (base - 1).bit_length()
        if base == 1 << width:
            size = packing.packed_bytes(count, width)
            packed = np.frombuffer(self._source(size), np.uint8).copy()
            packed[-1] &= 0xFF >> (-count * width % 8)
            return packed
        table, rejected = _digit_table(base)
        needed, drawn = ceil_div(count, table.shape[1]), b""
        while len(drawn) < needed:
            drawn += self._source(needed - len(drawn)).translate(None, rejected)
        unpacked = table.take(np.frombuffer(drawn, np.uint8), axis=0)
        return packing.pack(unpacked.reshape(-1)[:count], width)

    def permutations(self, count: int, length: int) -> Numbers:
        """`count` independent permutations of range(length), one to a row.

        Sorting by random keys is uniform when no keys tie, so a row with a tie is drawn again.
        """
        keys = np.frombuffer(self._source(8 * count * length), "<u8").reshape(count, length)
        tagged = keys << _POSITION_BITS | np.arange(length, dtype=np.uint64)
        tagged.sort(axis=1)
        keys = tagged >> _POSITION_BITS
        result: Numbers = (tagged ^ keys << _POSITION_BITS).view(np.int64)
        tied = np.flatnonzero((keys[:, 1:] == keys[:, :-1]).any(axis=1))
        if len(tied):
            result[tied] = self.permutations(len(tied), length)
        return result
