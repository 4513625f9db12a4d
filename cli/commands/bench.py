"""pcbr bench"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from pcbr.cli import display, options
from pcbr.cli.commands.pack import describe
from pcbr.core.errors import BackendError, PcbrError, UsageError
from pcbr.core.geometry import Bytes, Geometry, check_server_count
from pcbr.core.query import BucketQuery, SelectionQuery
from pcbr.core.schemes.buckets import MAX_WANTED
from pcbr.core.text import format_size
from pcbr.gpu_kernels import measure
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.choice import BACKEND_NAMES, BackendChoice, usable_cores
from pcbr.gpu_kernels.native import scan
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.mapped import explain_bus_errors

_BATCHES = 1, 4, 16, 64, 256
_BUCKET_BATCHES = 64, 256, 1024, 4096
_ROUNDS = 3
_MAX_ANSWER_BYTES = 1 << 30  # larger batches are left out
_HEADER = "back end", "asked as", "batch", "ms", "scans", "retrievals/s", "effective GB/s"


class _Workload(NamedTuple):
    """The queries that every back end is timed on, by the number of retrievals in the batch."""

    separate: dict[int, list[SelectionQuery]]
    buckets: dict[int, list[BucketQuery]]


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("dataset", nargs="?", type=options.path, metavar="DATASET", help="default: random data")
    add("--size", type=options.size, metavar="SIZE", help="of the random data; default: 1GiB")
    add("--message-size", type=options.size, metavar="SIZE", help="default: as `pack` chooses")
    add("-N", "--servers", type=options.number, default=2, metavar="N", help="default: 2")
    add("-D", "--count", type=options.positive, default=1, metavar="D", help="default: 1")
    add("--backend", help="default: each that works", **options.one_of(BACKEND_NAMES))
    add(
        "--threads",
        type=options.threads,
        default=usable_cores(),
        metavar="T",
        help="default: cores",
    )
    add("--device", type=options.devices, default="0", metavar="N,N...|all", help="default: 0")


def run(arguments: Namespace) -> None:
    try:
        _bench(arguments)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "start new thread" not in str(error):
            raise
        raise PcbrError("out of memory; use a smaller --size, --count or --threads") from None


def _bench(arguments: Namespace) -> None:
    check_server_count(arguments.servers)
    data = _load_or_make_data(arguments)
    geometry = Geometry(data.size, data.shape[1])
    geometry.check_block_length(arguments.count)
    workload = _make_workload(geometry, arguments.servers, arguments.count)
    print(
        f"{describe(geometry)}; {arguments.servers} servers; blocks of {arguments.count}",
        flush=True,
    )
    _print_memory_limit(data, arguments.threads)

    rows: list[tuple[str, ...]] = [_HEADER]
    for label, backend in _open_backends(arguments, data):
        display.say(f"checking and timing {label}")
        rows += _check_and_time(label, backend, data, workload)
        backend.close()
    print(f"\n{display.table(rows, '<<>>>>>')}\n")
    print("A scan is one thread reading the data once. Effective: its size times retrievals/s.")


def _load_or_make_data(arguments: Namespace) -> Bytes:
    if arguments.dataset:
        if arguments.size is not None or arguments.message_size is not None:
            raise UsageError("a dataset has its own sizes; leave out --size and --message-size")
        explain_bus_errors(str(arguments.dataset))
        return open_dataset(arguments.dataset).data
    size = 1 << 30 if arguments.size is None else arguments.size
    geometry = Geometry.choose(size, arguments.message_size)
    limit = measure.memory_bytes() * 3 // 4
    if size > limit:
        raise UsageError(f"--size must fit this machine's memory; use at most {format_size(limit)}")
    return measure.random_messages(geometry.messages, geometry.message_bytes)


def _make_workload(geometry: Geometry, servers: int, block_length: int) -> _Workload:
    max_messages = _MAX_ANSWER_BYTES // geometry.message_bytes
    sizes = [size for size in _BATCHES if size == 1 or size * block_length <= max_messages]
    queries = measure.random_queries(max(sizes), geometry.messages, servers, block_length)
    separate = {size: queries[:size] for size in sizes}
    buckets = {}
    for size in _BUCKET_BATCHES:
        wanted_messages = size * block_length
        if wanted_messages <= min(MAX_WANTED, max_messages):
            buckets[size] = measure.bucket_queries(wanted_messages, geometry.messages, servers)
    return _Workload(separate, buckets)


def _print_memory_limit(data: Bytes, threads: int) -> None:
    """Print how fast one thread, and all threads, can merely read the data."""
    with ThreadPoolExecutor(threads) as pool:
        shares = np.array_split(data, threads)
        reads: dict[int, Callable[[], object]] = {1: partial(scan, data)}
        reads[threads] = lambda: list(pool.map(scan, shares))
        for readers, seconds in measure.interleaved(reads, 5).items():
            speed = data.size / seconds / 1e9
            print(f"memory limit: {_threads_text(readers)} can read {speed:.1f} GB/s", flush=True)


def _check_and_time(
    label: str, backend: Backend, data: Bytes, workload: _Workload
) -> Iterator[tuple[str, ...]]:
    """Check a back end's answers, time them, and yield a row of the table for each batch."""
    tasks: dict[tuple[str, int], Callable[[], object]] = {("scan", 0): partial(scan, data)}
    for size, queries in workload.separate.items():
        measure.check_answers(backend, data, queries)
        tasks["a query each", size] = partial(backend.answer, queries)
    for size, bucket_queries in workload.buckets.items():
        measure.check_bucket_answers(backend, data, bucket_queries[:1])
        tasks["buckets", size] = partial(backend.answer, bucket_queries)

    times = measure.interleaved(tasks, _ROUNDS)
    scan_seconds = times.pop(("scan", 0))
    for (asked_as, size), seconds in times.items():
        per_second = size / seconds
        yield (
            label,
            asked_as,
            str(size),
            f"{seconds * 1e3:.1f}",
            f"{seconds / scan_seconds:.2f}",
            f"{per_second:,.0f}",
            f"{per_second * data.size / 1e9:,.0f}",
        )


def _open_backends(arguments: Namespace, data: Bytes) -> Iterator[tuple[str, Backend]]:
    """Open, one at a time and with a label, the named back end or else each that works."""
    names = [name for name in BACKEND_NAMES if name != "auto"]
    if arguments.backend:
        names = [arguments.backend]
    for name in names:
        thread_counts = {arguments.threads}
        if name == "native":
            thread_counts.add(1)
        for threads in sorted(thread_counts):
            try:
                backend = BackendChoice(name, threads, arguments.device).open(data)
            except BackendError as error:
                if arguments.backend:
                    raise
                display.say(f"not timing the {name} back end: {error}")
                break
            label = backend.name
            if name == "native":
                label += f", {_threads_text(threads)}"
            yield label, backend


def _threads_text(count: int) -> str:
    return "1 thread" if count == 1 else f"{count} threads"
