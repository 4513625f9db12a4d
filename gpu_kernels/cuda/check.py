"""The start-up check, which compares the GPUs' answers with the CPU's."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pcbr.core.errors import WrongAnswerError
from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import Query, SparseQuery
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.cuda.source import LANE_BYTES, TURN_LEVELS, WARP
from pcbr.gpu_kernels.measure import bucket_queries, random_queries
from pcbr.gpu_kernels.split import add_up, restrict

_SEGMENT_BYTES = 64 << 20  # of messages, which stay in the host's memory while the CPU answers
_WIDE_BATCH = 70  # queries; `select_wide` then has a partial tile, and a warp that builds no table


def check_against_cpu(
    gpu: Backend, cpu: Backend, shape: tuple[int, ...], check_wanted: Callable[[], None]
) -> None:
    """Raise WrongAnswerError unless both back ends give the same answers to random queries.

    The queries run every kernel that messages of this `shape` can use, on aligned and unaligned
    subpackets, and read nearly every byte.
    """
    messages, message_bytes = shape
    aligned = _selections(16, messages, message_bytes, servers=2)
    unaligned = _selections(5, messages, message_bytes, servers=4)
    subpackets = 7
    random = np.random.default_rng()
    numbers = np.unique(random.integers(0, subpackets * messages, 200))
    queries = [
        *aligned,
        *unaligned,
        *random_queries(1, messages, servers=3, block_length=min(messages, 3)),
        bucket_queries(20, messages, servers=2)[0],
        SparseQuery(subpackets, np.array([0, 1, len(numbers)]), numbers),
    ]
    cpu_answers = add_up(_answers_by_segment(cpu, shape, queries, check_wanted))
    expected = dict(zip(queries, cpu_answers, strict=True))

    # The wide batches repeat queries, and so cost the CPU nothing.
    batches = [queries]
    for group in aligned, unaligned:
        batches.append([group[index] for index in random.integers(len(group), size=_WIDE_BATCH)])
    for batch in batches:
        check_wanted()
        for query, answer in zip(batch, gpu.answer(batch), strict=True):
            if not np.array_equal(answer, expected[query]):
                raise WrongAnswerError(
                    f"{gpu.name} and the CPU disagree on test queries; check the card and its "
                    "driver, or serve with --backend native"
                )


def _selections(count: int, messages: int, message_bytes: int, servers: int) -> list[Query]:
    """Make selections of the least block length that gives `select_wide` enough lanes."""
    row_lanes = ceil_div(message_bytes, (servers - 1) * LANE_BYTES)
    block_length = max(1, min(ceil_div(WARP, row_lanes), messages // TURN_LEVELS))
    return list(random_queries(count, messages, servers, block_length))


def _answers_by_segment(
    cpu: Backend, shape: tuple[int, ...], queries: Sequence[Query], check_wanted: Callable[[], None]
) -> Iterator[list[Bytes]]:
    """Yield the answers over each segment of the messages.

    A CPU goes over its messages many times for these queries. Over the whole of a dataset that is
    larger than the host's memory, each of those times would read the disk.
    """
    messages, message_bytes = shape
    step = max(1, _SEGMENT_BYTES // message_bytes)
    for first in range(0, messages, step):
        check_wanted()
        segment = range(first, min(first + step, messages))
        yield cpu.over(segment).answer([restrict(query, segment) for query in queries])
