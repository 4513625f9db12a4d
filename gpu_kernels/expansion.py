"""A query by buckets as sparse matrices, which every back end can multiply."""

from collections.abc import Callable

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes
from pcbr.core.query import BucketQuery, SparseQuery, bucket_of

PIECE_MESSAGES = 1 << 20  # expanded at a time, whatever the size of the dataset
BYTES_PER_MESSAGE = 40  # what expanding holds, at most


def answer_buckets(
    query: BucketQuery, messages: int, multiply: Callable[[SparseQuery], Bytes]
) -> Bytes:
    pieces = (
        multiply(expand(query, range(first, min(messages, first + PIECE_MESSAGES))))
        for first in range(0, messages, PIECE_MESSAGES)
    )
    total = next(pieces)
    for piece in pieces:
        total ^= piece
    return total


def expand(query: BucketQuery, among: range) -> SparseQuery:
    """The query's terms among some messages. Rows may be empty."""
    digits = packing.unpack(query.digits, query.width, among.start, len(among))
    taken = np.flatnonzero(digits != 0)
    rows = bucket_of(query.seed, query.buckets, taken + (among.start + query.first_message))
    if query.rows < query.buckets:
        rows -= query.first_bucket
        inside = np.flatnonzero(rows.view(np.uint64) < query.rows)
        taken, rows = taken[inside], rows[inside]
    taken = taken[np.argsort(rows.astype(np.uint16), kind="stable")]  # a radix sort, at this width
    numbers = (taken + among.start) * query.subpackets + (digits[taken] - 1)
    bounds = np.append(0, np.bincount(rows, minlength=query.rows).cumsum())
    return SparseQuery(query.subpackets, bounds, numbers)
