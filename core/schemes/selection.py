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
    """A scheme whose query is a digit for each message, so that it can serve buckets too."""

    @property
    def rows(self) -> int:
        return self.block_length

    @property
    def _digit_bits(self) -> int:
        return self.subpackets.bit_length()

    @property
    def upload_bytes(self) -> int:
        return self.servers * packing.packed_bytes(self.messages, self._digit_bits)

    @abstractmethod
    def scattered(
        self, messages: Numbers, used: NDArray[np.bool_], randomness: Randomness
    ) -> tuple[list[Bytes], Decoder]:
        """Make each server's digits, and their decoder, for messages that are not a block.

        Row r decodes to messages[r] if used[r], and else to zeros. The rows must be groups of
        messages that do not overlap, and the group of a used row r must hold messages[r].
        """

    def _query(self, digits: Bytes) -> SelectionQuery:
        return SelectionQuery(
            self.subpackets, self.block_length, first_column=0, rows=self.rows, digits=digits
        )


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
        servers = self.servers
        width = self._digit_bits
        drawn = randomness.digits(servers, self.messages)
        block = packing.unpack(drawn, width, start, self.block_length)
        queries = []
        for server in range(servers):
            shifted = (block + server) % servers
            queries.append(self._query(packing.replace(drawn, width, start, shifted)))
        place_in_block = (np.arange(self.block_length) - start) % self.block_length
        by_column = block[place_in_block]
        yield QuerySet(queries, range(self.block_length), partial(self._decode, by_column))

    def scattered(
        self, messages: Numbers, used: NDArray[np.bool_], randomness: Randomness
    ) -> tuple[list[Bytes], Decoder]:
        servers = self.servers
        width = self._digit_bits
        drawn = randomness.digits(servers, self.messages)
        wanted_digits = packing.take(drawn, width, messages)
        digits_by_server = []
        for server in range(servers):
            shifted = (wanted_digits + server) % servers
            changes = (shifted ^ wanted_digits) * used  # an unused row takes the same work
            digits_by_server.append(packing.flip(drawn, width, messages, changes))
        return digits_by_server, partial(self._decode, wanted_digits)

    def _decode(self, wanted_digits: Bytes, first: int, answers: Sequence[Bytes]) -> Bytes:
        """Rebuild the wanted messages. `wanted_digits` has server 0's digit of each row's message.

        `answers` has each server's answer for some consecutive rows, starting at row `first`.
        Server n got that digit plus n, modulo the number of servers. Subpacket j - 1 is the answer
        in which the digit was j, XOR the one in which it was 0.
        """
        servers = self.servers
        if servers == 2:  # the sum is the same whichever server had the digit 0
            return add_up(first, answers)
        count = len(answers[0])
        digits = wanted_digits[first : first + count, None]
        server_with_digit = (np.arange(servers) - digits) % servers
        each_row = np.arange(count)[:, None]
        by_digit = np.concatenate(answers, axis=1)[each_row, server_with_digit]
        messages: Bytes = by_digit[:, 1:] ^ by_digit[:, :1]
        return messages.reshape(count, -1)


class Shares(SelectionScheme):
    """The block's indicator, split into N XOR shares. Any N - 1 of them are uniform bits."""

    name = "shares"

    @property
    def subpackets(self) -> int:
        return 1

    def query_sets(self, start: int, randomness: Randomness) -> Iterator[QuerySet]:
        shares = self._all_but_last_share(randomness)
        total = reduce(np.bitwise_xor, shares)
        block = packing.unpack(total, 1, start, self.block_length)
        shares.append(packing.replace(total, 1, start, block ^ np.uint8(1)))
        yield QuerySet([self._query(share) for share in shares], range(self.block_length), add_up)

    def scattered(
        self, messages: Numbers, used: NDArray[np.bool_], randomness: Randomness
    ) -> tuple[list[Bytes], Decoder]:
        shares = self._all_but_last_share(randomness)
        total = reduce(np.bitwise_xor, shares)
        last = packing.flip(total, 1, messages, used.astype(np.uint8))
        return [*shares, last], add_up

    def _all_but_last_share(self, randomness: Randomness) -> list[Bytes]:
        return [randomness.digits(2, self.messages) for _ in range(self.servers - 1)]


def add_up(first: int, answers: Sequence[Bytes]) -> Bytes:
    """Decode answers whose XOR is the wanted messages. As a `Decoder`, it must take `first`."""
    return reduce(np.bitwise_xor, answers).reshape(len(answers[0]), -1)
