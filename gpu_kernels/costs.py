"""Estimates the work of a pass, to choose which queries share one and whose turn comes next.

Work is counted in bytes. A pass that takes as long as reading n bytes in order is n bytes of work,
so one scan's work is the size of the data. Estimates use only sizes, never a query's digits.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pcbr.core.geometry import Geometry, Numbers, ceil_div
from pcbr.core.query import BucketQuery, Query, SparseQuery, row_bytes

# Measured on a CPU. They matter only where subpackets are short.
_TERM_WORK = 128  # of finding a subpacket that follows the one before at a fixed distance
_SCATTERED_TERM_WORK = 512  # of waiting for one at a random place

Work = NDArray[np.float64]  # one estimate for each of several choices
_Counts = TypeVar("_Counts", int, Numbers)


class Costs(NamedTuple):
    """How much work each thing is for a back end. The defaults are those of AVX2."""

    shared_read: float = 2.1  # a byte of the data, in a pass that several queries share
    shared_query: float = 0.04  # a byte of the data, for each query of such a pass
    answer: float = 5  # a byte of the answers, which is written and then moved once more
    digit: float = 2  # making one digit of a query ready for the kernel
    python: float = 1  # the Python that takes as long as a CPU needs to read a byte


def selections_work(
    costs: Costs, geometry: Geometry, subpackets: int, queries: _Counts, rows: _Counts
) -> Work:
    """Estimate the work of selections of one shape, which sum all the messages into `rows` rows.

    They either read their own subpackets, or share one read of them all, whichever is less work.
    `queries` and `rows` may be arrays, to weigh many choices at once.
    """
    subpacket_bytes = ceil_div(geometry.message_bytes, subpackets)
    one_subpacket_each = geometry.messages * (subpacket_bytes + _TERM_WORK)
    chance_taken = subpackets / (subpackets + 1)
    separately = queries * chance_taken * one_subpacket_each
    together = subpackets * one_subpacket_each * (costs.shared_read + queries * costs.shared_query)
    answers = queries * rows * subpacket_bytes * costs.answer
    work: Work = np.minimum(separately, together) + answers
    return work


def work_of(costs: Costs, geometry: Geometry, query: Query, count: int) -> float:
    """Estimate the work of a pass over those messages, for `count` queries like this one."""
    subpacket_bytes = row_bytes(query, geometry.message_bytes)
    if isinstance(query, SparseQuery):
        terms = float(len(query.numbers))
    elif isinstance(query, BucketQuery):
        terms = geometry.messages * query.subpackets / (query.subpackets + 1)
    else:
        length = query.block_length
        all_columns = selections_work(costs, geometry, query.subpackets, count, length)
        return float(all_columns) * query.rows / length
    reading = terms * (subpacket_bytes + _SCATTERED_TERM_WORK)
    writing = query.rows * subpacket_bytes * costs.answer
    return count * (reading + writing)
