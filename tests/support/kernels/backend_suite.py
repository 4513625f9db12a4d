"""The suite that every back end passes, against the oracle."""

import ctypes
import mmap
from contextlib import closing
from unittest.mock import patch

import numpy as np
import pytest

from pcbr.core.query import BucketQuery, SelectionQuery, SparseQuery
from pcbr.gpu_kernels import folding
from support.schemes import reference


def around(*edges):
    return sorted({edge + step for edge in edges for step in (-1, 0, 1)} - {0})


def fenced(shape, rng, slack=0):
    """Random messages that end `slack` bytes before a page that may not be read."""
    size, page = shape[0] * shape[1], mmap.PAGESIZE
    usable = -(-(size + slack) // page) * page
    memory = np.frombuffer(mmap.mmap(-1, page + usable + page), np.uint8)
    for fence in 0, page + usable:
        address = ctypes.c_void_p(memory.ctypes.data + fence)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    data = memory[page + usable - slack - size :][:size].reshape(shape)
    data[:] = rng.integers(0, 256, shape, np.uint8)
    return data


def selections(rng, count, messages, subpackets=1, fold=1, first=0, rows=None):
    width = subpackets.bit_length()
    return [
        SelectionQuery(subpackets, fold, first, rows or fold, reference.pack(digits, width))
        for digits in rng.integers(0, subpackets + 1, (count, messages)).tolist()
    ]


def sparse(rng, messages, subpackets, lengths):
    total = messages * subpackets
    rows = [np.sort(rng.choice(total, min(length, total), replace=False)) for length in lengths]
    return SparseQuery(subpackets, np.cumsum([0, *map(len, rows)]), np.concatenate(rows))


def buckets(rng, messages, count, subpackets=1):
    (digits,) = (query.digits for query in selections(rng, 1, messages, subpackets))
    return BucketQuery(
        subpackets, int(rng.integers(2**64, dtype=np.uint64)), count, 0, count, digits
    )


def message_sizes(rng):
    for size in around(1, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 16384):
        yield (19, size), [*selections(rng, 9, 19), sparse(rng, 19, 1, [1, 2, 7])]


def message_counts(rng):
    for count in around(1, 4, 8, 16, 24, 32, 48, 64, 128, 256, 520):
        yield (count, 80), [*selections(rng, 3, count), sparse(rng, count, 1, [count, 1])]


def batch_sizes(rng):
    for count in around(1, 4, 8, 16, 32, 64, 256):
        yield (21, 70), selections(rng, count, 21, fold=2)
    for size in around(256, 512, 4096):  # a large batch takes several blocks of a row at once
        yield (70, size), selections(rng, 72, 70)


def subpacket_counts(rng):
    for subpackets in range(1, 16):
        for size in 5, 48 * subpackets, 333:
            yield (23, size), selections(rng, 9, 23, subpackets, fold=1 + subpackets % 3)
    yield (9, 4099), selections(rng, 17, 9, 2)
    yield (9, 40001), selections(rng, 2, 9, 2)


def sparse_subpacket_counts(rng):
    for subpackets in 2, 3, 16, 27, 1000, 65536:
        for size in 1, 31, 1024, 2500:
            yield (5, size), [sparse(rng, 5, subpackets, [1, 0, 2, 3, 4, 5, 9, 300])]


def folds(rng):
    for fold in 1, 2, 3, 7, 8, 9, 33, 66, 67:
        yield (67, 48), selections(rng, 10, 67, 2, fold)
        yield (67, 48), selections(rng, 2, 67, 1, fold, fold - 1, rows=(fold + 1) // 2)
    yield (5, 48), selections(rng, 9, 5, 1, fold=12, first=10)  # a shard with empty columns


def extreme_digits(rng):
    for subpackets in 1, 2, 15:
        width = subpackets.bit_length()
        digits = [reference.pack([digit] * 70, width) for digit in (0, subpackets)]
        yield (70, 130), [SelectionQuery(subpackets, 1, 0, 1, each) for each in digits * 5]


def bucket_tables(rng):
    for subpackets, count in (1, 1), (1, 7), (2, 73), (4, 9), (15, 20):
        whole = buckets(rng, 67, count, subpackets)
        yield (67, 130), [whole, whole.part(count // 3, (count + 1) // 2)]


def mixed_batch(rng):
    queries = [*(sparse(rng, 50, 4, [3, 9]) for _ in range(3)), buckets(rng, 50, 8)]
    for subpackets, fold in (1, 1), (1, 4), (2, 4):
        queries += selections(rng, 11, 50, subpackets, fold)
    yield (50, 200), [queries[number] for number in rng.permutation(len(queries))]
    yield (50, 200), []


def enough_for_threads(rng):
    yield (1500, 2100), [*selections(rng, 9, 1500), sparse(rng, 1500, 1, [1400])]
    yield (1500, 2100), [*selections(rng, 2, 1500, 2, fold=700), sparse(rng, 1500, 2, [4] * 700)]


CASES = [
    message_sizes,
    message_counts,
    batch_sizes,
    subpacket_counts,
    sparse_subpacket_counts,
    folds,
    extreme_digits,
    bucket_tables,
    mixed_batch,
    enough_for_threads,
]
each_case = pytest.mark.parametrize("case", CASES)


def every_kind(rng, messages):
    """Queries that between them run every kernel, with digits of every width."""
    return [
        *selections(rng, 4, messages, 1, fold=3, first=1),
        *selections(rng, 1, messages, 2, fold=2),
        *selections(rng, 1, messages, 5),
        *selections(rng, 1, messages, 9, fold=5, first=4, rows=2),
        sparse(rng, messages, 3, [1, 40]),
        buckets(rng, messages, 5, 2),
    ]


def assert_answers(backend, queries, data):
    for query, answer in zip(queries, backend.answer(queries), strict=True):
        expected = reference.answer(query, data)
        np.testing.assert_array_equal(answer, expected, f"{data.shape} {query}", strict=True)


def check_extents(open_backend):
    """Extents are answered as if they were all the messages.

    Two shards meet at message 48, and three at 32 and 64. The extents begin at every bit of a
    byte, and lie within one shard, end at its border, or cross one or two.
    """
    rng = np.random.default_rng(0)
    data = fenced((99, 37), rng)
    edges = [(0, 99), (0, 1), (98, 99), (32, 64), (48, 99), (8, 45), (31, 33), (47, 49)]
    edges += [(first, 60 + 5 * first) for first in range(1, 8)]
    with closing(open_backend(data)) as backend:
        for start, stop in edges:
            extent = backend.over(range(start, stop))
            assert_answers(extent, every_kind(rng, stop - start), data[start:stop])
        nested = backend.over(range(21, 90)).over(range(6, 50))
        assert_answers(nested, every_kind(rng, 44), data[27:71])
        assert_answers(backend, every_kind(rng, 99), data)


def check_folding(open_backend):
    """Block lengths that share a pass get the answers that they would get alone.

    Data this small never repays folding, so the choice is made here. It needs the back end to
    multiply in this process.
    """
    rng = np.random.default_rng(0)
    data = fenced((99, 37), rng)
    groups = [[2, 3, 4], [5, 35]]
    with (
        closing(open_backend(data)) as backend,
        patch.object(folding.FoldChoice, "groups", return_value=groups) as choice,
        patch.object(folding, "WIDE_BYTES", 5 * 6 * 37),  # five columns of the first group
    ):
        for extent, subpackets in (range(99), 1), (range(21, 50), 2):
            queries = [sparse(rng, len(extent), 1, [3])]
            queries += selections(rng, 1, len(extent), subpackets, fold=4, first=1, rows=2)
            for length in 2, 35, 3, 7, 5, 4:
                for first in 0, length - 1:
                    queries += selections(rng, 1, len(extent), subpackets, length, first)
            assert_answers(backend.over(extent), queries, data[extent])
        assert choice.called


def check(open_backend, case):
    rng = np.random.default_rng(0)
    for number, (shape, queries) in enumerate(case(rng)):
        data = fenced(shape, rng, slack=number % 2)
        with closing(open_backend(data)) as backend:
            assert_answers(backend, queries, data)
