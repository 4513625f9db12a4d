"""What `pcbr bench` and the benchmarks share: test data, checked answers and fair timing."""

import mmap
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from statistics import median
from time import perf_counter
from typing import TypeVar

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.errors import WrongAnswerError
from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import BucketQuery, SelectionQuery, bucket_of, row_bytes
from pcbr.core.schemes.buckets import TABLES, bucket_count
from pcbr.core.schemes.randomness import Randomness
from pcbr.gpu_kernels.backend import Backend

_K = TypeVar("_K", bound=Hashable)


def memory_bytes() -> int:
    return os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE


def random_messages(messages: int, message_bytes: int) -> Bytes:
    """Test data, which hides nothing, so it may come from NumPy's generator."""
    size = messages * message_bytes
    words = np.random.default_rng().integers(0, 1 << 64, (size + mmap.PAGESIZE) // 8 + 1, np.uint64)
    data: Bytes = words.view(np.uint8)[-words.ctypes.data % mmap.PAGESIZE :]  # aligned like a file
    return data[:size].reshape(messages, message_bytes)


def random_queries(
    count: int, messages: int, servers: int, block_length: int
) -> list[SelectionQuery]:
    """What one server gets from clients that use `compact`."""
    draw = Randomness().digits
    return [
        SelectionQuery(servers - 1, block_length, 0, block_length, draw(servers, messages))
        for _ in range(count)
    ]


def bucket_queries(wanted: int, messages: int, servers: int) -> list[BucketQuery]:
    """What one server gets for a batch of that many messages."""
    draw, count = Randomness(), bucket_count(min(wanted, messages))
    return [
        BucketQuery(servers - 1, draw.seed(), count, 0, count, draw.digits(servers, messages))
        for _ in range(TABLES)
    ]


def check_bucket_answers(backend: Backend, data: Bytes, queries: Sequence[BucketQuery]) -> None:
    """Works out the first byte of every row, with no kernel's code."""
    messages, message_bytes = np.arange(len(data)), data.shape[1]
    for query, answer in zip(queries, backend.answer(queries), strict=True):
        digits = packing.unpack(query.digits, query.width, 0, len(data)).astype(np.int64)
        places = (digits - 1) * row_bytes(query, message_bytes)
        taken = messages[(digits > 0) & (places < message_bytes)]
        expected, rows = np.zeros(query.rows, np.uint8), bucket_of(query.seed, query.buckets, taken)
        np.bitwise_xor.at(expected, rows, data[taken, places[taken]])
        _require_equal(backend, answer[:, 0], expected)


def _require_equal(backend: Backend, answer: Bytes, expected: Bytes) -> None:
    if not np.array_equal(answer, expected):
        raise WrongAnswerError(f"the {backend.name} back end answered wrongly; do not serve on it")


def check_answers(backend: Backend, data: Bytes, queries: Sequence[SelectionQuery]) -> None:
    """Works out some byte positions of every row of every answer, with no kernel's code."""
    (messages, message_bytes), first = data.shape, queries[0]
    width, fold = row_bytes(first, message_bytes), first.block_length
    positions = np.unique(np.linspace(0, width - 1, 16).astype(np.int64))
    terms = np.zeros((ceil_div(messages, fold) * fold, first.subpackets + 1, len(positions)), "u1")
    for j in range(first.subpackets):
        stored = positions[j * width + positions < message_bytes]
        terms[:messages, j + 1, : len(stored)] = data[:, j * width + stored]
    rows, digits = np.arange(len(terms)) * (first.subpackets + 1), np.zeros(len(terms), np.uint8)
    for query, answer in zip(queries, backend.answer(queries), strict=True):
        digits[:messages] = packing.unpack(query.digits, query.width, 0, messages)
        chosen = terms.reshape(-1, len(positions)).take(rows + digits, axis=0)
        expected = np.bitwise_xor.reduce(chosen.reshape(-1, fold, len(positions)))
        _require_equal(backend, answer[:, positions], expected)


def interleaved(tasks: Mapping[_K, Callable[[], object]], rounds: int) -> dict[_K, float]:
    """Each task's median seconds. They take turns, so a noisy moment does not favour any."""
    times: dict[_K, list[float]] = {key: [] for key in tasks}
    for _ in range(rounds):
        for key, task in tasks.items():
            began = perf_counter()
            task()
            times[key].append(perf_counter() - began)
    return {key: median(seconds) for key, seconds in times.items()}
