"""Any set of messages for about two reads of the dataset.

A block is cheap because the columns are groups that each hold one wanted message. Random groups do
the same for any n messages: a public seed for each of four bucket tables puts every message in one
of its buckets, a matching gives each wanted message a bucket to itself, and the rule of `compact`
or `shares` is applied there. This is a batch code from a random bipartite graph (Ishai,
Kushilevitz, Ostrovsky and Sahai, "Batch Codes and Their Applications").

- n is public. It is fixed before repeats and overlaps are merged.
- The server knows which messages share a bucket, so it must not learn which buckets are used.
  Every row is decoded and checked alike, and an unused one must be zero.
- Seeds without a matching are drawn again. That has a chance below 2^-40 for any set, and is all
  that the seeds can show.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pcbr.core.geometry import Numbers, ceil_div
from pcbr.core.query import BucketQuery, bucket_of
from pcbr.core.schemes.matching import match
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import QuerySet
from pcbr.core.schemes.selection import SelectionScheme

TABLES = 4
MAX_WANTED = 1 << 16  # messages in a batch, repeats included; the bound is tested up to here


def bucket_count(wanted: int) -> int:
    """Return how many buckets each bucket table has, for n wanted messages.

    A matching needs 0.256 n in the limit. The rest is the margin that small sets need.
    """
    return ceil_div(285 * wanted, 1000) + 6


@dataclass(frozen=True, eq=False)
class Placement:
    """Which bucket retrieves which wanted message. Only the seeds are public.

    Each bucket is one row of the answers, and the rows count through all bucket tables.
    """

    seeds: Sequence[int]
    messages: Numbers = field(repr=False)  # for each row, the one to retrieve there
    used: NDArray[np.bool_] = field(repr=False)  # for each row, whether to do so
    rows: Numbers = field(repr=False)  # for each block, the rows of its messages


@dataclass(frozen=True)
class Bucketed:
    """A way to retrieve `retrievals` blocks of a scheme's length as one set of messages."""

    scheme: SelectionScheme
    retrievals: int

    @property
    def wanted(self) -> int:
        """n, the public size of the set."""
        return min(self.scheme.messages, self.retrievals * self.scheme.block_length)

    @property
    def buckets(self) -> int:
        return bucket_count(self.wanted)

    @property
    def upload_bytes(self) -> int:
        return TABLES * self.scheme.upload_bytes

    @property
    def download_bytes(self) -> int:
        return self.scheme.servers * TABLES * self.buckets * self.scheme.subpacket_bytes

    @property
    def placing_seconds(self) -> float:
        """The time to allow for `place`, which is several times what it takes.

        Its real time depends on the secret set, so the caller must wait out the rest.
        """
        return 0.002 + 3e-6 * self.retrievals * self.scheme.block_length

    def place(self, starts: Sequence[int], randomness: Randomness) -> Placement:
        """Give each message of the blocks at `starts` a bucket to itself."""
        blocks = np.array(starts, np.int64)[:, None] + np.arange(self.scheme.block_length)
        distinct, index_in_distinct = np.unique(blocks, return_inverse=True)
        # Other messages fill the set up to n, so that repeats do not make the matching quicker.
        fillers = np.setdiff1d(np.arange(self.wanted), distinct, assume_unique=True)
        messages = np.concatenate([distinct, fillers])[: self.wanted]
        seeds, row_of_message = self._draw_matching(messages, randomness)

        row_count = TABLES * self.buckets
        message_of_row = np.zeros(row_count, np.int64)
        message_of_row[row_of_message] = messages
        used = np.zeros(row_count, np.bool_)
        used[row_of_message] = np.arange(self.wanted) < len(distinct)
        rows_of_block = row_of_message[index_in_distinct].reshape(blocks.shape)
        return Placement(seeds, message_of_row, used, rows_of_block)

    def _draw_matching(
        self, messages: Numbers, randomness: Randomness
    ) -> tuple[list[int], Numbers]:
        """Draw seeds until they allow a matching. Return them, and the row of each message."""
        buckets = self.buckets
        first_row_of_table = np.arange(TABLES) * buckets
        while True:
            seeds = [randomness.seed() for _ in range(TABLES)]
            choices = np.stack([bucket_of(seed, buckets, messages) for seed in seeds], axis=1)
            rows = match(choices + first_row_of_table, TABLES * buckets)
            if rows is not None:
                return seeds, rows

    def query_sets(self, placement: Placement, randomness: Randomness) -> Iterator[QuerySet]:
        """Yield a query set for each bucket table. Its `columns` are that table's rows."""
        buckets = self.buckets
        subpackets = self.scheme.subpackets
        for table, seed in enumerate(placement.seeds):
            rows = slice(table * buckets, (table + 1) * buckets)
            digits_by_server, decode = self.scheme.scattered(
                placement.messages[rows], placement.used[rows], randomness
            )
            queries = [
                BucketQuery(subpackets, seed, buckets, first_bucket=0, rows=buckets, digits=digits)
                for digits in digits_by_server
            ]
            yield QuerySet(queries, range(rows.start, rows.stop), decode)
