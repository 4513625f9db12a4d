"""Block lengths that share a pass: their answers, the passes that they take, and their memory."""

import numpy as np
import pytest
from support.kernels.backend_suite import check_folding

from pcbr.core.geometry import Geometry
from pcbr.core.query import SelectionQuery
from pcbr.gpu_kernels.costs import Costs
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.fold_choice import MAX_COLUMNS, WIDE_BYTES, FoldChoice
from pcbr.gpu_kernels.folding import answer_with_folding
from pcbr.gpu_kernels.measure import random_messages, random_queries
from pcbr.gpu_kernels.native import NativeBackend
from pcbr.gpu_kernels.split import SplitBackend, shard_ranges

GEOMETRY = Geometry(1 << 30, 16 << 10)


def in_shards(data):
    return SplitBackend({shard: NumpyBackend(data[shard]) for shard in shard_ranges(len(data), 3)})


@pytest.mark.parametrize(
    "open_backend", [NumpyBackend, lambda data: NativeBackend(data, 2), in_shards]
)
def test_folded_answers_are_right(open_backend):
    check_folding(open_backend)


def test_a_back_end_folds_by_itself_where_that_pays(monkeypatch):
    data = random_messages(4096, 4096)
    backend = NativeBackend(data, 1)
    groups = [random_queries(16, len(data), 2, length) for length in (2, 3, 6)]
    expected = [answer for group in groups for answer in backend.answer(group)]
    select, passes = backend.select, []
    monkeypatch.setattr(backend, "select", lambda some: passes.append(len(some)) or select(some))
    answers = backend.answer([query for group in groups for query in group])
    assert passes == [48] and all(map(np.array_equal, answers, expected))


def reads_of_the_data(lengths, count=64, geometry=GEOMETRY):
    """How often the data is read for these queries, and the most bytes of answers at a time."""
    shares, sizes = [], []

    def multiply(queries):
        shares.extend(rows / length for _, length, _, rows in {query.shape for query in queries})
        sizes.append(sum(query.rows for query in queries) * geometry.message_bytes)
        row = np.zeros(geometry.message_bytes, np.uint8)
        return [np.broadcast_to(row, (query.rows, len(row))) for query in queries]

    each = count // len(lengths)
    queries = [SelectionQuery(1, length, 0, length, None) for length in lengths] * each
    answer_with_folding(queries, multiply, geometry, Costs())
    return round(sum(shares), 6), max(sizes)


@pytest.mark.parametrize(
    ("lengths", "passes"), [([2], 1), ([2, 4, 16, 64], 1), ([2, 5, 17, 65], 2), (range(1, 17), 3)]
)
def test_lengths_share_passes_in_bounded_memory(lengths, passes):
    reads, most_bytes = reads_of_the_data(lengths)
    assert reads == passes and most_bytes <= WIDE_BYTES


def test_the_adaptive_ladder_is_folded_the_narrow_way():
    for geometry in GEOMETRY, Geometry(1 << 28, 16 << 10):  # all of it, and one segment
        groups = FoldChoice(dict.fromkeys([2, 5, 17, 65], 16), 1, geometry, Costs()).groups()
        assert sorted(map(sorted, groups)) == [[2, 17], [5, 65]]


@pytest.mark.parametrize(
    ("counts", "geometry"),
    [
        ({2: 1, 4: 1}, GEOMETRY),
        ({31: 32, 32: 32}, Geometry(1 << 26, 16 << 10)),
        ({2: 32, 4: 32}, Geometry(1 << 16, 1 << 10)),
    ],
    ids=["few queries", "short columns", "little data"],
)
def test_nothing_is_folded_where_that_would_cost_more(counts, geometry):
    assert FoldChoice(counts, 1, geometry, Costs()).groups() == []


@pytest.mark.parametrize("seed", range(20))
def test_a_length_is_in_one_group_at_most_and_no_group_is_too_wide(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, rng.choice([9, 99, MAX_COLUMNS + 1]), 40).tolist()
    counts = {length: int(rng.integers(1, 30)) for length in lengths}
    geometry = Geometry(1 << int(rng.integers(24, 37)), 1 << int(rng.integers(12, 21)))
    groups = FoldChoice(counts, int(rng.integers(1, 16)), geometry, Costs()).groups()
    grouped = [length for group in groups for length in group]
    assert len(grouped) == len(set(grouped)) and set(grouped) <= set(counts)
    assert all(np.lcm.reduce(group) <= MAX_COLUMNS for group in groups)
