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

_Key = TypeVar("_Key", bound=Hashable)

_CHECKED_POSITIONS = 16  # bytes of each answer row that `check_answers` works out


def memory_bytes() -> int:
    """Return the size of this machine's physical memory."""
    return os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE


def random_messages(messages: int, message_bytes: int) -> Bytes:
    """Make a matrix of random messages, aligned in memory as a mapped file would be.

    It is test data and hides nothing, so it may come from NumPy's generator.
    """
    size = messages * message_bytes
    word_count = (size + mmap.PAGESIZE) // 8 + 1
    words = np.random.default_rng().integers(0, 1 << 64, word_count, np.uint64)
    aligned_start = -words.ctypes.data % mmap.PAGESIZE
    data: Bytes = words.view(np.uint8)[aligned_start : aligned_start + size]
    return data.reshape(messages, message_bytes)


def random_queries(
    count: int, messages: int, servers: int, block_length: int
) -> list[SelectionQuery]:
    """Make queries like those that one server gets from clients that use `compact`."""
    randomness = Randomness()
    queries = []
    for _ in range(count):
        digits = randomness.digits(servers, messages)
        queries.append(SelectionQuery(servers - 1, block_length, 0, block_length, digits))
    return queries


def bucket_queries(wanted: int, messages: int, servers: int) -> list[BucketQuery]:
    """Make queries like those that one server gets for a batch of `wanted` messages."""
    randomness = Randomness()
    buckets = bucket_count(min(wanted, messages))
    queries = []
    for _ in range(TABLES):
        seed = randomness.seed()
        digits = randomness.digits(servers, messages)
        queries.append(BucketQuery(servers - 1, seed, buckets, 0, buckets, digits))
    return queries


def check_bucket_answers(backend: Backend, data: Bytes, queries: Sequence[BucketQuery]) -> None:
    """Check the first byte of every row of the back end's answers, using no kernel's code."""
    messages = np.arange(len(data))
    message_bytes = data.shape[1]
    for query, answer in zip(queries, backend.answer(queries), strict=True):
        digits = packing.unpack(query.digits, query.width, 0, len(data)).astype(np.int64)
        subpacket_starts = (digits - 1) * row_bytes(query, message_bytes)
        taken = messages[(digits > 0) & (subpacket_starts < message_bytes)]
        rows = bucket_of(query.seed, query.buckets, taken)
        expected = np.zeros(query.rows, np.uint8)
        np.bitwise_xor.at(expected, rows, data[taken, subpacket_starts[taken]])
        _require_equal(backend, answer[:, 0], expected)


def check_answers(backend: Backend, data: Bytes, queries: Sequence[SelectionQuery]) -> None:
    """Check some bytes of every row of the back end's answers, using no kernel's code.

    The queries must all have one shape, and ask for every column.
    """
    shape = queries[0]
    messages, message_bytes = data.shape
    subpacket_bytes = row_bytes(shape, message_bytes)
    positions = np.unique(np.linspace(0, subpacket_bytes - 1, _CHECKED_POSITIONS).astype(np.int64))

    # terms[m, d] holds the checked bytes of what message m adds to its row if its digit is d.
    # Messages of zeros fill up the last block.
    padded_messages = ceil_div(messages, shape.block_length) * shape.block_length
    digit_values = shape.subpackets + 1
    terms = np.zeros((padded_messages, digit_values, len(positions)), np.uint8)
    for subpacket in range(shape.subpackets):
        offsets = subpacket * subpacket_bytes + positions
        offsets = offsets[offsets < message_bytes]
        terms[:messages, subpacket + 1, : len(offsets)] = data[:, offsets]

    flat_terms = terms.reshape(-1, len(positions))
    first_terms = np.arange(padded_messages) * digit_values
    digits = np.zeros(padded_messages, np.uint8)
    for query, answer in zip(queries, backend.answer(queries), strict=True):
        digits[:messages] = packing.unpack(query.digits, query.width, 0, messages)
        chosen = flat_terms.take(first_terms + digits, axis=0)
        expected = np.bitwise_xor.reduce(chosen.reshape(-1, shape.block_length, len(positions)))
        _require_equal(backend, answer[:, positions], expected)


def _require_equal(backend: Backend, answer: Bytes, expected: Bytes) -> None:
    if not np.array_equal(answer, expected):
        raise WrongAnswerError(f"the {backend.name} back end answered wrongly; do not serve on it")


def interleaved(tasks: Mapping[_Key, Callable[[], object]], rounds: int) -> dict[_Key, float]:
    """Time each task `rounds` times, and return its median in seconds.

    The tasks take turns, so that a noisy moment does not favour any of them.
    """
    times: dict[_Key, list[float]] = {key: [] for key in tasks}
    for _ in range(rounds):
        for key, task in tasks.items():
            began = perf_counter()
            task()
            times[key].append(perf_counter() - began)
    return {key: median(seconds) for key, seconds in times.items()}
