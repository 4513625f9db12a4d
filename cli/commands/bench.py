"""pcbr bench"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from pcbr.cli import display, options
from pcbr.cli.commands.pack import describe
from pcbr.core.errors import BackendError, PcbrError, UsageError
from pcbr.core.geometry import Bytes, Geometry, check_server_count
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
    data, count, threads = _data(arguments), arguments.count, arguments.threads
    geometry = Geometry(data.size, data.shape[1])
    geometry.check_block_length(count)
    batches = [n for n in _BATCHES if n == 1 or n * count * data.shape[1] <= _MAX_ANSWER_BYTES]
    queries = measure.random_queries(batches[-1], len(data), arguments.servers, count)
    tables = {
        size: measure.bucket_queries(size * count, len(data), arguments.servers)
        for size in _BUCKET_BATCHES
        if size * count <= min(MAX_WANTED, _MAX_ANSWER_BYTES // data.shape[1])
    }
    print(f"{describe(geometry)}; {arguments.servers} servers; blocks of {count}", flush=True)

    with ThreadPoolExecutor(threads) as pool:
        shares = np.array_split(data, threads)
        reads: dict[int, Callable[[], object]] = {1: partial(scan, data)}
        reads[threads] = lambda: list(pool.map(scan, shares))
        for readers, seconds in measure.interleaved(reads, 5).items():
            speed = data.size / seconds / 1e9
            print(f"memory limit: {_threads(readers)} can read {speed:.1f} GB/s", flush=True)

    rows = [("back end", "asked as", "batch", "ms", "scans", "retrievals/s", "effective GB/s")]
    for label, backend in _backends(arguments, data):
        display.say(f"checking and timing {label}")
        tasks: dict[tuple[str, int], Callable[[], object]] = {("scan", 0): partial(scan, data)}
        for size in batches:
            measure.check_answers(backend, data, queries[:size])
            tasks["a query each", size] = partial(backend.answer, queries[:size])
        for size, some in tables.items():
            measure.check_bucket_answers(backend, data, some[:1])
            tasks["buckets", size] = partial(backend.answer, some)
        times = measure.interleaved(tasks, _ROUNDS)
        unit = times.pop(("scan", 0))
        for (way, size), time in times.items():
            figures = f"{time * 1e3:.1f}", f"{time / unit:.2f}", f"{size / time:,.0f}"
            rows.append((label, way, str(size), *figures, f"{size / time * data.size / 1e9:,.0f}"))
        backend.close()
    print(f"\n{display.table(rows, '<<>>>>>')}\n")
    print("A scan is one thread reading the data once. Effective: its size times retrievals/s.")


def _data(arguments: Namespace) -> Bytes:
    if arguments.dataset:
        if arguments.size is not None or arguments.message_size is not None:
            raise UsageError("a dataset has its own sizes; leave out --size and --message-size")
        explain_bus_errors(str(arguments.dataset))
        return open_dataset(arguments.dataset).data
    size = 1 << 30 if arguments.size is None else arguments.size
    geometry = Geometry.choose(size, arguments.message_size)
    if size > (limit := measure.memory_bytes() * 3 // 4):
        raise UsageError(f"--size must fit this machine's memory; use at most {format_size(limit)}")
    return measure.random_messages(geometry.messages, geometry.message_bytes)


def _backends(arguments: Namespace, data: Bytes) -> Iterator[tuple[str, Backend]]:
    for name in [arguments.backend] if arguments.backend else BACKEND_NAMES[1:]:
        for threads in sorted({1, arguments.threads}) if name == "native" else [arguments.threads]:
            try:
                backend = BackendChoice(name, threads, arguments.device).open(data)
            except BackendError as error:
                if arguments.backend:
                    raise
                display.say(f"not timing the {name} back end: {error}")
                break
            yield backend.name + (f", {_threads(threads)}" if name == "native" else ""), backend


def _threads(count: int) -> str:
    return f"{count} thread{'s' * (count > 1)}"
