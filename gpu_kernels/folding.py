"""Lets selections of different block lengths share a pass, on any back end.

A query for blocks of D messages sums the messages into D columns. It can be answered over any
multiple F of D as the number of columns, if column c of that wide answer is then added into column
c mod D. That is called folding. So lengths with a small common multiple can be multiplied as one.

Wide answers are made a few columns at a time, and folded at once, which bounds their memory.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from math import lcm

import numpy as np

from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import Query, SelectionQuery, row_bytes
from pcbr.gpu_kernels.costs import Costs
from pcbr.gpu_kernels.fold_choice import MAX_COLUMNS, WIDE_BYTES, FoldChoice

Multiply = Callable[[Sequence[Query]], list[Bytes]]


def is_foldable(query: Query) -> bool:
    """Whether a query is a selection of all its columns, and of few enough."""
    if not isinstance(query, SelectionQuery):
        return False
    return query.rows == query.block_length <= MAX_COLUMNS


def answer_with_folding(
    queries: Sequence[Query], multiply: Multiply, geometry: Geometry, costs: Costs
) -> list[Bytes]:
    """Answer queries with `multiply`, in which only selections of one shape share a pass."""
    answers: dict[int, Bytes] = {}
    for group in _groups_to_fold(queries, geometry, costs):
        folded = _answer_group(list(group.values()), multiply, geometry.message_bytes)
        answers.update(zip(group, folded, strict=True))
    if not answers:
        return multiply(queries)

    others = {position: query for position, query in enumerate(queries) if position not in answers}
    answers.update(zip(others, multiply(list(others.values())), strict=True))
    return [answers[position] for position in range(len(queries))]


def _groups_to_fold(
    queries: Sequence[Query], geometry: Geometry, costs: Costs
) -> Iterator[dict[int, SelectionQuery]]:
    """Yield the groups that gain by folding. Each maps positions in `queries` to the queries."""
    by_subpackets: dict[int, dict[int, SelectionQuery]] = defaultdict(dict)
    for position, query in enumerate(queries):
        if isinstance(query, SelectionQuery) and is_foldable(query):
            by_subpackets[query.subpackets][position] = query

    for subpackets, selections in by_subpackets.items():
        counts = Counter(query.block_length for query in selections.values())
        for lengths in FoldChoice(counts, subpackets, geometry, costs).groups():
            yield {
                position: query
                for position, query in selections.items()
                if query.block_length in lengths
            }


def _answer_group(
    queries: Sequence[SelectionQuery], multiply: Multiply, message_bytes: int
) -> list[Bytes]:
    """Answer queries in one pass, over the least common multiple of their block lengths."""
    columns = lcm(*(query.block_length for query in queries))
    subpacket_bytes = row_bytes(queries[0], message_bytes)
    answers = [np.zeros((query.rows, subpacket_bytes), np.uint8) for query in queries]
    columns_at_once = max(1, WIDE_BYTES // (len(queries) * subpacket_bytes))
    for first in range(0, columns, columns_at_once):
        rows = min(columns_at_once, columns - first)
        wide_queries = [
            SelectionQuery(query.subpackets, columns, first, rows, query.digits)
            for query in queries
        ]
        for query, answer, wide in zip(queries, answers, multiply(wide_queries), strict=True):
            first_row = (first - query.first_column) % query.block_length
            _add_around(answer, first_row, wide)
    return answers


def _add_around(answer: Bytes, first_row: int, wide: Bytes) -> None:
    """Add the rows of `wide` to those of `answer` from `first_row` on, going round at its end."""
    while len(wide):
        count = min(len(wide), len(answer) - first_row)
        rows = answer[first_row : first_row + count]
        rows ^= wide[:count]
        wide = wide[count:]
        first_row = 0
