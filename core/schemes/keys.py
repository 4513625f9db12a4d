"""`keys`: a selection for two servers, from an upload that is logarithmic in K.

A block's indicator is the running XOR of two single points, its start and its end. Each server gets
a key of a point function for each, and the running XOR of their bits is its share of the indicator.
Unlike the other schemes, it is private only against a server that cannot break AES.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pcbr.core.digits import clear_spare_bits, packed_bytes
from pcbr.core.errors import UsageError
from pcbr.core.query import KeyQuery, SelectionQuery, key_bytes
from pcbr.core.schemes.point_function import expand_keys, make_keys
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import QuerySet, Scheme
from pcbr.core.schemes.selection import add_up

EXPANSION_COPIES = 16  # expanding a query takes at most this many times its digits' memory


def check_key_servers(servers: int) -> None:
    if servers != 2:
        raise UsageError(
            f"the scheme keys is for two servers, not {servers}; give two, or use auto"
        )


@dataclass(frozen=True)
class Keys(Scheme):
    name = "keys"

    def __post_init__(self) -> None:
        check_key_servers(self.servers)

    @property
    def subpackets(self) -> int:
        return 1

    @property
    def rows(self) -> int:
        return self.block_length

    @property
    def upload_bytes(self) -> int:
        return self.servers * 2 * key_bytes(self.messages)

    def query_sets(self, start: int, randomness: Randomness) -> Iterator[QuerySet]:
        start_keys = make_keys(start, self.messages, randomness)
        end_keys = make_keys(start + self.block_length, self.messages, randomness)
        pairs = zip(start_keys, end_keys, strict=True)
        queries = [KeyQuery(self.block_length, pair) for pair in pairs]
        yield QuerySet(queries, range(self.block_length), add_up)


def expand(query: KeyQuery, messages: int) -> SelectionQuery:
    """Turn a server's two keys into the selection that they stand for."""
    words = np.bitwise_xor(*expand_keys(query.keys, messages)).reshape(-1)
    # Take the running XOR within each word. Its top bit is then the parity of the whole word.
    for shift in 1, 2, 4, 8, 16, 32:
        words ^= words << np.uint64(shift)
    # Invert each word that follows an odd count of ones. The negative of 1 is a word of all ones.
    parity_before = np.bitwise_xor.accumulate(words[:-1] >> np.uint64(63))
    words[1:] ^= -parity_before
    digits = words.view(np.uint8)[: packed_bytes(messages, 1)]
    clear_spare_bits(digits, messages, 1)
    return SelectionQuery(
        subpackets=1, block_length=query.rows, first_column=0, rows=query.rows, digits=digits
    )
