"""The encodings of a binary matrix over subpackets.

`wire` checks the ones that come from outside. Their arrays stay out of `repr`: they are secret.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from pcbr.core.geometry import Bytes, Numbers, ceil_div

MAX_SUBPACKETS = 1 << 16  # one column of `capacity` is then at most 2^19 numbers
MAX_BUCKETS = 1 << 15  # nearly twice what the largest batch needs
LEAF_BITS = 128

_GOLDEN = 0x9E3779B97F4A7C15


@dataclass(frozen=True, eq=False)
class SparseQuery:
    """Row r sums the subpackets numbers[bounds[r]:bounds[r + 1]], each message * L + j."""

    subpackets: int
    bounds: Numbers = field(repr=False)
    numbers: Numbers = field(repr=False)

    @property
    def rows(self) -> int:
        return len(self.bounds) - 1

    def part(self, first: int, rows: int) -> "SparseQuery":
        bounds = self.bounds[first : first + rows + 1]
        return SparseQuery(
            self.subpackets, bounds - bounds[0], self.numbers[bounds[0] : bounds[-1]]
        )


@dataclass(frozen=True, eq=False)
class SelectionQuery:
    """Row r sums column (first_column + r) % D. A message's digit j takes its subpacket j - 1."""

    subpackets: int
    block_length: int
    first_column: int
    rows: int
    digits: Bytes = field(repr=False)

    @property
    def width(self) -> int:
        """Bits in one digit."""
        return self.subpackets.bit_length()

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """Queries of one shape read the same bytes in the same order, so they can share a pass."""
        return self.subpackets, self.block_length, self.first_column, self.rows

    def part(self, first: int, rows: int) -> "SelectionQuery":
        column = (self.first_column + first) % self.block_length
        return replace(self, first_column=column, rows=rows)


@dataclass(frozen=True, eq=False)
class BucketQuery:
    """Row r sums the messages in bucket first_bucket + r. Digits are as in a selection.

    The first digit is that of the dataset's message `first_message`.
    """

    subpackets: int
    seed: int
    buckets: int
    first_bucket: int
    rows: int
    digits: Bytes = field(repr=False)
    first_message: int = 0

    @property
    def width(self) -> int:
        return self.subpackets.bit_length()

    def part(self, first: int, rows: int) -> "BucketQuery":
        return replace(self, first_bucket=self.first_bucket + first, rows=rows)


@dataclass(frozen=True, eq=False)
class KeyQuery:
    """A selection of `rows` columns, as two keys. A server expands it before a back end sees it."""

    subpackets: ClassVar[int] = 1

    rows: int
    keys: tuple[bytes, ...] = field(repr=False)


Query = SparseQuery | SelectionQuery | BucketQuery
WireQuery = Query | KeyQuery


def key_depth(messages: int) -> int:
    """The levels of a tree whose leaves cover the points from 0 to `messages`."""
    return (messages // LEAF_BITS).bit_length()


def key_bytes(messages: int) -> int:
    return 32 + 17 * key_depth(messages)


def bucket_of(seed: int, buckets: int, messages: Numbers) -> Numbers:
    """SplitMix64's output number m, scaled. It is public, and hides nothing."""
    mixed = split_mix((messages + 1).view(np.uint64) * np.uint64(_GOLDEN) + np.uint64(seed))
    return scaled(mixed, buckets)


def seed_after(seed: int, messages: int) -> int:
    """The seed under which message 0 has the bucket that message `messages` had."""
    return (seed + messages * _GOLDEN) % (1 << 64)


def scaled(words: NDArray[np.uint64], count: int) -> Numbers:
    """From their upper halves to numbers below `count`, in place."""
    words >>= np.uint64(32)
    words *= np.uint64(count)
    words >>= np.uint64(32)
    return words.view(np.int64)


def split_mix(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's output function, in place."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words


def row_bytes(query: WireQuery, message_bytes: int) -> int:
    return ceil_div(message_bytes, query.subpackets)


def answer_bytes(query: WireQuery, message_bytes: int) -> int:
    return query.rows * row_bytes(query, message_bytes)


def number_bytes(messages: int, subpackets: int) -> int:
    """The width on the wire of a subpacket number."""
    return 4 if messages * subpackets <= 1 << 32 else 8
