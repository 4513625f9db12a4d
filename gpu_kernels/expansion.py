"""Expands a bucket query into sparse queries, which every back end can multiply."""

from collections.abc import Callable

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes
from pcbr.core.query import BucketQuery, SparseQuery, bucket_of

PIECE_MESSAGES = 1 << 20  # how many are expanded at a time, whatever the size of the dataset
BYTES_PER_MESSAGE = 40  # the most memory that `expand` holds for each of them


def answer_buckets(
    query: BucketQuery, messages: int, multiply: Callable[[SparseQuery], Bytes]
) -> Bytes:
    """Answer a bucket query a range of messages at a time, which bounds the memory."""

    def partial_answer(first: int) -> Bytes:
        stop = min(messages, first + PIECE_MESSAGES)
        return multiply(expand(query, range(first, stop)))

    total = partial_answer(0)
    for first in range(PIECE_MESSAGES, messages, PIECE_MESSAGES):
        total ^= partial_answer(first)
    return total


def expand(query: BucketQuery, among: range) -> SparseQuery:
    """List the subpackets that each row of the query takes from the messages in `among`.

    Rows may be empty. Intermediate arrays are left unnamed so that they are freed at once, which
    BYTES_PER_MESSAGE counts on.
    """
    digits = packing.unpack(query.digits, query.width, among.start, len(among))
    taken = np.flatnonzero(digits != 0)  # counted from the start of `among`
    first_message = query.first_message + among.start
    rows = bucket_of(query.seed, query.buckets, taken + first_message)

    if query.rows < query.buckets:  # the query asks for only some of the buckets
        rows -= query.first_bucket
        # Read as unsigned, a negative row is huge, so one comparison tests both ends.
        inside = np.flatnonzero(rows.view(np.uint64) < query.rows)
        taken = taken[inside]
        rows = rows[inside]

    # Order the messages by row. With 16-bit keys, NumPy's stable sort is a radix sort.
    taken = taken[np.argsort(rows.astype(np.uint16), kind="stable")]
    numbers = (taken + among.start) * query.subpackets + (digits[taken] - 1)
    row_lengths = np.bincount(rows, minlength=query.rows)
    bounds = np.append(0, row_lengths.cumsum())
    return SparseQuery(query.subpackets, bounds, numbers)
