"""What every scheme offers: its costs, and for a secret start, queries and their decoder."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import WireQuery
from pcbr.core.schemes.randomness import Randomness

Decoder = Callable[[int, Sequence[Bytes]], Bytes]


@dataclass(frozen=True)
class QuerySet:
    """One query for each server, which together retrieve the block's messages in `columns`.

    Each answer has the same number of rows for every column. `decode(first, answers)` takes each
    server's rows for some columns, from this set's column number `first` on, shaped (columns,
    rows of a column, subpacket bytes). It returns their messages, one to a row, with the padding
    that fills the last subpackets.
    """

    queries: Sequence[WireQuery]
    columns: range
    decode: Decoder = field(repr=False)


@dataclass(frozen=True)
class Scheme(ABC):
    """A scheme for N servers, K messages of S bytes and blocks of D: public values, all four."""

    name: ClassVar[str]

    servers: int
    messages: int
    message_bytes: int
    block_length: int

    @property
    @abstractmethod
    def subpackets(self) -> int:
        """L, the number of subpackets into which a server cuts each message."""

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many subpacket-sized sums each server returns."""

    @property
    @abstractmethod
    def upload_bytes(self) -> int:
        """The size of the arrays in the queries to all servers, without protobuf's framing."""

    @abstractmethod
    def query_sets(self, start: int, randomness: Randomness) -> Iterator[QuerySet]:
        """Yield the query sets that retrieve the block at `start`, covering its columns in order.

        Neither their number nor their sizes depend on `start`.
        """

    @property
    def subpacket_bytes(self) -> int:
        return ceil_div(self.message_bytes, self.subpackets)

    @property
    def download_bytes(self) -> int:
        """The size of the answers of all servers, without protobuf's framing."""
        return self.servers * self.rows * self.subpacket_bytes

    @property
    def rate(self) -> float:
        """The share of the downloaded bytes that is the block itself."""
        return self.block_length * self.message_bytes / self.download_bytes
