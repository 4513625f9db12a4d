"""The two schemes that send one digit per message: `compact` and `shares`."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes, Numbers
from pcbr.core.query import SelectionQuery
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import Decoder, QuerySet, Scheme


class SelectionScheme(Scheme):
    @property
    def rows(self) -> int:
        return self.block_length

    @property
    def upload_bytes(self) -> int:
        return self.servers * packing.packed_bytes(self.messages, self.subpackets.bit_length())

    @abstractmethod
    def scattered(
        self, messages: Numbers, used: NDArray[np.bool_], randomness: Randomness
    ) -> tuple[list[Bytes], Decoder]:
        """Each server's digits, by which row r decodes to messages[r] if used, else to zeros.

        The rows must be groups of messages that do not overlap, each of which holds its own.
        """

    def _query(self, digits: Bytes) -> SelectionQuery:
        return SelectionQuery(self.subpackets, self.block_length, 0, self.block_length, digits)


class Compact(SelectionScheme):
    """The construction of Tian, Sun and Chen (2019), applied to each column.

    Every message draws a uniform digit below N, and server n gets those digits with n added
    (mod N) on the block. So each server sees uniform digits, and the answers to one column differ
    only in which subpacket of the wanted message they hold: none, or one of the N - 1.
    """

    name = "compact"

    @property
    def subpackets(self) -> int:
        return self.servers - 1

    def query_sets(self, start: int, randomness: Randomness) -> Iterator[QuerySet]:
        servers, width = self.servers, self.subpackets.bit_length()
        drawn = randomness.digits(servers, self.messages)
        block = packing.unpack(drawn, width, start, self.block_length)
        queries = [
            self._query(packing.replace(drawn, width, start, (block + server) % servers))
            for server in range(servers)
        ]
        by_column = block[(np.arange(self.block_length) - start) % self.block_length]
        yield QuerySet(queries, range(self.block_length), partial(self._decode, by_column))

    def scattered(
        self, messages: Numbers, used: NDArray[np.bool_], randomness: Randomness
    ) -> tuple[list[Bytes], Decoder]:
        servers, width = self.servers, self.subpackets.bit_length()
        drawn = randomness.digits(servers, self.messages)
        own = packing.take(drawn, width, messages)
        changes = (((own + server) % servers ^ own) * used for server in range(servers))
        digits = [packing.flip(drawn, width, messages, each) for each in changes]
        return digits, partial(self._decode, own)

    def _decode(self, drawn: Bytes, first: int, answers: Sequence[Bytes]) -> Bytes:
        """`drawn` has, for each row, server 0's digit of the wanted message."""
        count, servers = len(answers[0]), self.servers
        if servers == 2:  # the sum is the same whichever server had the digit 0
            return add_up(first, answers)
        holders = (np.arange(servers) - drawn[first : first + count, None]) % servers
        by_digit = np.concatenate(answers, axis=1)[np.arange(count)[:, None], holders]
        messages: Bytes = by_digit[:, 1:] ^ by_digit[:, :1]
        return messages.reshape(count, -1)


class Shares(SelectionScheme):
    """The block's indicator, split into N XOR shares. Any N - 1 of them are uniform bits."""

    name = "shares"

    @property
    def subpackets(self) -> int:
        return 1

    def query_sets(self, start: int, randomness: Randomness) -> Iterator[QuerySet]:
        shares = [randomness.digits(2, self.messages) for _ in range(self.servers - 1)]
        total = reduce(np.bitwise_xor, shares)
        block = packing.unpack(total, 1, start, self.block_length)
        shares.append(packing.replace(total, 1, start, block ^ np.uint8(1)))
        yield QuerySet([self._query(share) for share in shares], range(self.block_length), add_up)

    def scattered(
        self, messages: Numbers, used: NDArray[np.bool_], randomness: Randomness
    ) -> tuple[list[Bytes], Decoder]:
        shares = [randomness.digits(2, self.messages) for _ in range(self.servers - 1)]
        last = packing.flip(reduce(np.bitwise_xor, shares), 1, messages, used.astype(np.uint8))
        return [*shares, last], add_up


def add_up(first: int, answers: Sequence[Bytes]) -> Bytes:
    return reduce(np.bitwise_xor, answers).reshape(len(answers[0]), -1)
