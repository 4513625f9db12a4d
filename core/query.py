"""The kinds of query, and the public arithmetic that clients and servers share for them.

A server cuts each message into L subpackets. A query is a binary matrix: each of its rows names
some subpackets, and the answer has their sum (XOR) for each row. The kinds are ways to encode such
a matrix. `wire` checks the ones that come from outside. Their arrays are secret, so they stay out
of `repr`.
"""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from pcbr.core.geometry import Bytes, Numbers, ceil_div

MAX_SUBPACKETS = 1 << 16  # one column of `capacity` is then at most 2^19 numbers
MAX_BUCKETS = 1 << 15  # nearly twice what the largest batch needs
LEAF_BITS = 128  # the messages that one leaf of a key's tree covers

# A key is its root, a correction for each level of its tree, and a correction for the leaves.
KEY_NODE_BYTES = 16
KEY_LEVEL_BYTES = KEY_NODE_BYTES + 1  # the last byte corrects the two children's control bits

_SPLIT_MIX_STEP = 0x9E3779B97F4A7C15  # what SplitMix64 adds to its state for each output


@dataclass(frozen=True, eq=False)
class SparseQuery:
    """A matrix that lists the subpackets of each row.

    Row r sums numbers[bounds[r]:bounds[r + 1]]. Subpacket j of a message has the number
    message * L + j.
    """

    subpackets: int
    bounds: Numbers = field(repr=False)
    numbers: Numbers = field(repr=False)

    @property
    def rows(self) -> int:
        return len(self.bounds) - 1

    def part(self, first: int, rows: int) -> "SparseQuery":
        """Return the query for `rows` of this one's rows, from row `first` on."""
        bounds = self.bounds[first : first + rows + 1]
        return SparseQuery(
            self.subpackets, bounds - bounds[0], self.numbers[bounds[0] : bounds[-1]]
        )


@dataclass(frozen=True, eq=False)
class SelectionQuery:
    """A matrix with one packed digit for each message, and a row for each column.

    Row r sums column (first_column + r) % D. The digit 0 leaves a message out, and the digit j
    takes its subpacket j - 1.
    """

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
        """All of the query but its digits.

        Queries of one shape read the same bytes in the same order, so they can share a pass.
        """
        return self.subpackets, self.block_length, self.first_column, self.rows

    def part(self, first: int, rows: int) -> "SelectionQuery":
        """Return the query for `rows` of this one's rows, from row `first` on."""
        column = (self.first_column + first) % self.block_length
        return replace(self, first_column=column, rows=rows)


@dataclass(frozen=True, eq=False)
class BucketQuery:
    """A matrix with one packed digit for each message, and a row for each bucket.

    Row r sums the messages that `bucket_of` puts in bucket first_bucket + r. Digits mean what they
    do in a selection. The first digit is that of the dataset's message `first_message`.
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
        """Bits in one digit."""
        return self.subpackets.bit_length()

    def part(self, first: int, rows: int) -> "BucketQuery":
        """Return the query for `rows` of this one's rows, from row `first` on."""
        return replace(self, first_bucket=self.first_bucket + first, rows=rows)


@dataclass(frozen=True, eq=False)
class KeyQuery:
    """A selection of `rows` columns, as two keys. A server expands it before a back end sees it."""

    subpackets: ClassVar[int] = 1

    rows: int
    keys: tuple[bytes, ...] = field(repr=False)


Query = SparseQuery | SelectionQuery | BucketQuery  # what a back end can answer
WireQuery = Query | KeyQuery  # what a client can send


def key_depth(messages: int) -> int:
    """Count the levels of a key's tree, whose leaves cover the points from 0 to `messages`."""
    return (messages // LEAF_BITS).bit_length()


def key_bytes(messages: int) -> int:
    return 2 * KEY_NODE_BYTES + KEY_LEVEL_BYTES * key_depth(messages)


def bucket_of(seed: int, buckets: int, messages: Numbers) -> Numbers:
    """Return the bucket of each message. The mapping is public, and hides nothing.

    Message m takes output number m of the generator SplitMix64, scaled to the count of buckets.
    """
    states = (messages + 1).view(np.uint64) * np.uint64(_SPLIT_MIX_STEP) + np.uint64(seed)
    return scaled(split_mix(states), buckets)


def seed_after(seed: int, messages: int) -> int:
    """Return the seed under which message 0 has the bucket that message `messages` had."""
    return (seed + messages * _SPLIT_MIX_STEP) % (1 << 64)


def scaled(words: NDArray[np.uint64], count: int) -> Numbers:
    """Turn random words into numbers below `count`, in place, by scaling their upper halves."""
    words >>= np.uint64(32)
    words *= np.uint64(count)
    words >>= np.uint64(32)
    return words.view(np.int64)


def split_mix(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scramble each word with SplitMix64's output function, in place."""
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
    """Return the width on the wire of a subpacket number."""
    return 4 if messages * subpackets <= 1 << 32 else 8
