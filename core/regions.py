"""Regions: a reader shows which part of the dataset holds a block, and hides the place inside it.

The dataset is cut into regions of R messages, and the last takes the remainder. R is a power of
two, so that the grids of all readers nest, and two never cut each other into smaller parts.

A query covers the *extent* of the region in which its block starts: that region, and enough of the
next for a block that crosses the border. Every scheme then runs with the extent as its dataset. All
that a server sees follows from the region's number, R and the block length.
"""

from dataclasses import dataclass

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, ceil_div, whole_number
from pcbr.core.text import parse_size

# The least that a region holds.
FEWEST_MESSAGES = 32  # one proof page's worth, so that every region begins where a proof page does
FEWEST_BLOCKS = 8  # with fewer, a region's extent would nearly name the block

_BAD_SIZE = "the region must be a size of at least 1 byte, like 64MiB"


def parse_region(region: int | str | None) -> int | None:
    """The size of a region in bytes, or None if blocks are hidden in the whole dataset."""
    if region is None:
        return None
    if isinstance(region, bool):
        raise UsageError(_BAD_SIZE)
    try:
        size = parse_size(region) if isinstance(region, str) else whole_number(region, "region")
    except UsageError:
        raise UsageError(_BAD_SIZE) from None
    if size < 1:
        raise UsageError(_BAD_SIZE)
    return size


def region_messages(region_bytes: int, message_bytes: int, block_length: int = 1) -> int:
    """R: the messages in a region of at least that size, for blocks of that length."""
    fewest = max(
        ceil_div(region_bytes, message_bytes), FEWEST_MESSAGES, FEWEST_BLOCKS * block_length
    )
    return 1 << (fewest - 1).bit_length()  # rounded up to a power of two


def largest_extent(region_bytes: int, message_bytes: int) -> int:
    """The most messages in an extent of regions of that size. The last region can be that long."""
    return 2 * region_messages(region_bytes, message_bytes) - 1


def longest_read(region_bytes: int, message_bytes: int) -> int:
    """The most bytes that a range can have, at any alignment, without widening its region."""
    block_length = region_messages(region_bytes, message_bytes) // FEWEST_BLOCKS
    return (block_length - 1) * message_bytes


@dataclass(frozen=True)
class Grid:
    """The regions of a dataset of `messages`, for blocks of one length."""

    messages: int
    region_messages: int
    block_length: int

    @classmethod
    def of(cls, geometry: Geometry, region_bytes: int | None, block_length: int) -> "Grid":
        """The grid for a reader's region size. Without one, the whole dataset is one region."""
        if region_bytes is None:
            return cls(geometry.messages, geometry.messages, block_length)
        size = region_messages(region_bytes, geometry.message_bytes, block_length)
        return cls(geometry.messages, size, block_length)

    @property
    def count(self) -> int:
        return max(1, self.messages // self.region_messages)

    def number_of(self, start: int) -> int:
        """The region to which a block from `start` belongs."""
        return min(start // self.region_messages, self.count - 1)

    def extent(self, number: int) -> range:
        """The messages that the queries for a region's blocks cover."""
        first = number * self.region_messages
        if number == self.count - 1:
            return range(first, self.messages)
        return range(first, first + self.region_messages + self.block_length - 1)

    @property
    def widest_extent(self) -> int:
        """The most messages in any extent."""
        return max(len(self.extent(0)), len(self.extent(self.count - 1)))
