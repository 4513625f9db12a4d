"""Any set of messages for about two reads of the dataset.

A block is cheap because the columns are groups that each hold one wanted message. Random groups do
the same for any n messages: a public seed for each of four tables puts every message in one of its
buckets, a matching gives each wanted message a bucket to itself, and the rule of `compact` or
`shares` is applied there. This is a batch code from a random bipartite graph (Ishai, Kushilevitz,
Ostrovsky and Sahai, "Batch Codes and Their Applications").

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
    """In each table. A matching needs 0.256 n in the limit, and small sets need the rest."""
    return ceil_div(285 * wanted, 1000) + 6


@dataclass(frozen=True, eq=False)
class Placement:
    """Rows count through all tables. Only the seeds are public."""

    seeds: Sequence[int]
    messages: Numbers = field(repr=False)  # for each row, the one to retrieve there
    used: NDArray[np.bool_] = field(repr=False)  # for each row, whether to do so
    rows: Numbers = field(repr=False)  # for each block, those of its messages


@dataclass(frozen=True)
class Bucketed:
    """`retrievals` blocks of a scheme's length, as one set."""

    scheme: SelectionScheme
    retrievals: int

    @property
    def wanted(self) -> int:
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
        """Several times what `place` takes. Its own time follows the set, so wait out the rest."""
        return 0.002 + 3e-6 * self.retrievals * self.scheme.block_length

    def place(self, starts: Sequence[int], randomness: Randomness) -> Placement:
        blocks = np.array(starts, np.int64)[:, None] + np.arange(self.scheme.block_length)
        distinct, positions = np.unique(blocks, return_inverse=True)
        # Others fill the set up to n, so that repeats do not make the matching quicker.
        others = np.setdiff1d(np.arange(self.wanted), distinct, assume_unique=True)
        messages = np.concatenate([distinct, others])[: self.wanted]
        buckets, homes = self.buckets, None
        while homes is None:
            seeds = [randomness.seed() for _ in range(TABLES)]
            choices = np.stack([bucket_of(seed, buckets, messages) for seed in seeds], axis=1)
            homes = match(choices + np.arange(TABLES) * buckets, TABLES * buckets)
        by_row, used = np.zeros(TABLES * buckets, np.int64), np.zeros(TABLES * buckets, np.bool_)
        by_row[homes], used[homes] = messages, np.arange(self.wanted) < len(distinct)
        return Placement(seeds, by_row, used, homes[positions].reshape(blocks.shape))

    def query_sets(self, placement: Placement, randomness: Randomness) -> Iterator[QuerySet]:
        """One for each table. Its columns are the table's rows."""
        buckets, subpackets = self.buckets, self.scheme.subpackets
        for table, seed in enumerate(placement.seeds):
            rows = slice(table * buckets, (table + 1) * buckets)
            digits, decode = self.scheme.scattered(
                placement.messages[rows], placement.used[rows], randomness
            )
            queries = [BucketQuery(subpackets, seed, buckets, 0, buckets, each) for each in digits]
            yield QuerySet(queries, range(rows.start, rows.stop), decode)
