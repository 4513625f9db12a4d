"""Messages, blocks and columns.

Column c of a block length D is the messages c, c + D, c + 2D, ... Every block holds exactly one
message of each column, so a retrieval is D independent retrievals of one message.

Docstrings in this package use the paper's letters: N servers, K messages of S bytes, blocks of D
messages, and L subpackets in a message.
"""

import operator
from dataclasses import dataclass, field
from typing import SupportsIndex

import numpy as np
from numpy.typing import NDArray

from pcbr.core.errors import UsageError

Bytes = NDArray[np.uint8]
Numbers = NDArray[np.int64]

MAX_SERVERS = 16  # a digit then fits four bits
MAX_MESSAGES = 1 << 24  # 16 TiB at the default message size, and a selection of at most 8 MiB
MAX_MESSAGE_BYTES = 64 << 20  # clients and servers hold a few messages in memory

_DEFAULT_MOST_MESSAGES = 1 << 16
_SMALLEST_DEFAULT_BYTES = 4 << 10
_LARGEST_DEFAULT_BYTES = 1 << 20


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def whole_number(value: SupportsIndex, name: str) -> int:
    """Convert a caller's integer to a Python int. NumPy's would overflow in sums of offsets."""
    try:
        return operator.index(value)
    except TypeError:
        raise UsageError(f"the {name} must be an integer, not {type(value).__name__}") from None


def check_server_count(servers: int) -> None:
    if not 2 <= servers <= MAX_SERVERS:
        raise UsageError(
            f"a private retrieval needs 2 to {MAX_SERVERS} servers, not {servers}; "
            "give one for each independent operator"
        )


def _default_message_bytes(data_bytes: int) -> int:
    """Return the least power of two from 4 KiB to 1 MiB that keeps K within 65,536, or 1 MiB."""
    needed = ceil_div(data_bytes, _DEFAULT_MOST_MESSAGES)
    power_of_two = 1 << (needed - 1).bit_length()
    return min(max(power_of_two, _SMALLEST_DEFAULT_BYTES), _LARGEST_DEFAULT_BYTES)


@dataclass(frozen=True)
class Span:
    """A block to retrieve, and which of its bytes the caller wants. Only the length is public.

    `start` and `block_length` count messages. `keep` counts bytes from the start of the block.
    """

    start: int = field(repr=False)
    block_length: int
    keep: range = field(repr=False)


@dataclass(frozen=True)
class Geometry:
    """How a dataset is cut into messages. The last one is padded with zeros."""

    data_bytes: int
    message_bytes: int

    @classmethod
    def choose(cls, data_bytes: int, message_bytes: int | None = None) -> "Geometry":
        """Make a geometry within the limits, with the default message size if none is given."""
        if message_bytes is None:
            message_bytes = _default_message_bytes(data_bytes)
        if data_bytes < 1:
            raise UsageError("a dataset must hold at least one byte")
        if not 1 <= message_bytes <= MAX_MESSAGE_BYTES:
            raise UsageError(f"the message size must be 1 byte to 64 MiB, not {message_bytes}")
        if ceil_div(data_bytes, message_bytes) > MAX_MESSAGES:
            raise UsageError(
                f"a dataset holds at most {MAX_MESSAGES:,} messages; use a message size of "
                f"at least {ceil_div(data_bytes, MAX_MESSAGES)} bytes"
            )
        return cls(data_bytes, message_bytes)

    @property
    def messages(self) -> int:
        return ceil_div(self.data_bytes, self.message_bytes)

    def block_length_for(self, length: int) -> int:
        """Return the fewest messages that cover `length` bytes wherever they begin."""
        covering = (length + self.message_bytes - 2) // self.message_bytes + 1
        return max(1, min(self.messages, covering))

    def check_block_length(self, count: int) -> None:
        if not 1 <= count <= self.messages:
            raise UsageError(f"the count must be from 1 to {self.messages} messages, not {count}")

    def block(self, start: int, count: int) -> Span:
        """Return the span for `count` messages from `start`, without the dataset's padding."""
        start = whole_number(start, "start")
        count = whole_number(count, "count")
        self.check_block_length(count)
        if not 0 <= start <= self.messages - count:
            raise UsageError(
                f"the block is out of range: the dataset has {self.messages} messages, so with "
                f"a count of {count} the start must be from 0 to {self.messages - count}"
            )
        remaining = self.data_bytes - start * self.message_bytes
        return Span(start, count, range(min(count * self.message_bytes, remaining)))

    def byte_range(self, offset: int, length: int, disguise: int = 0) -> Span:
        """Return the span for data[offset:offset + length].

        Its block is at least as long as one for `disguise` bytes. Near and past the end of the
        dataset the block slides back, so its length never depends on the offset.
        """
        offset = whole_number(offset, "offset")
        length = whole_number(length, "length")
        if offset < 0 or length < 0:
            raise UsageError("the offset and the length must not be negative")
        count = self.block_length_for(max(length, disguise))
        start = min(offset // self.message_bytes, self.messages - count)
        block_offset = start * self.message_bytes
        first = min(offset, self.data_bytes)
        stop = min(offset + length, self.data_bytes)
        return Span(start, count, range(first - block_offset, stop - block_offset))
