"""The two encodings of a binary matrix over subpackets.

`wire` checks the ones that come from outside. Their arrays stay out of `repr`: they are secret.
"""

from dataclasses import dataclass, field, replace

from pcbr.core.geometry import Bytes, Numbers, ceil_div

MAX_SUBPACKETS = 1 << 16  # one column of `capacity` is then at most 2^19 numbers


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


Query = SparseQuery | SelectionQuery


def row_bytes(query: Query, message_bytes: int) -> int:
    return ceil_div(message_bytes, query.subpackets)


def answer_bytes(query: Query, message_bytes: int) -> int:
    return query.rows * row_bytes(query, message_bytes)


def number_bytes(messages: int, subpackets: int) -> int:
    """The width on the wire of a subpacket number."""
    return 4 if messages * subpackets <= 1 << 32 else 8
