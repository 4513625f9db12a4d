"""Many readers at once: with different block lengths, and a lone one beside a busy one."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import cycle, islice
from random import randrange
from statistics import median
from threading import Event
from time import perf_counter

import numpy as np

from benchmarks.common import GIB, KIB, random_dataset, report
from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.core.geometry import Bytes
from pcbr.core.query import SelectionQuery
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.measure import check_answers, interleaved, random_messages, random_queries
from pcbr.gpu_kernels.native import NativeBackend, scan

QUERIES = 64
MESSAGE_BYTES = 16 * KIB
MIXES = {
    "all 2": [2],
    "2, 4, 16, 64": [2, 4, 16, 64],
    "2, 5, 17, 65": [2, 5, 17, 65],
    "1 to 16": list(range(1, 17)),
}
KERNEL_ROUNDS = 9
CROWD_ROUNDS = 3
CROWD_SECONDS = 3
BUSY_THREADS = 64
LONE_READS = 21


def answer_apart(backend: Backend, groups: list[list[SelectionQuery]]) -> list[Bytes]:
    return [answer for group in groups for answer in backend.answer(group)]


def one_back_end() -> None:
    data = random_messages(GIB // MESSAGE_BYTES, MESSAGE_BYTES)
    backend = NativeBackend(data, 1)
    tasks = {"scan": partial(scan, data)}
    for label, lengths in MIXES.items():
        count = QUERIES // len(lengths)
        groups = [random_queries(count, len(data), 2, length) for length in lengths]
        for group in groups:
            check_answers(backend, data, group)
        apart = partial(answer_apart, backend, groups)
        together = partial(backend.answer, [query for group in groups for query in group])
        assert all(map(np.array_equal, together(), apart()))
        tasks[label, "apart"] = apart
        tasks[label, "together"] = together

    seconds = interleaved(tasks, KERNEL_ROUNDS)
    rows = [["block lengths", "a pass for each length", "together", "times the first row"]]
    for label in MIXES:
        together = seconds[label, "together"]
        apart_scans = seconds[label, "apart"] / seconds["scan"]
        together_scans = together / seconds["scan"]
        ratio = together / seconds["all 2", "together"]
        rows.append([label, f"{apart_scans:.1f}", f"{together_scans:.1f}", f"{ratio:.2f}"])
    report(f"Scans for {QUERIES} queries on one thread, {backend.name}", rows)


def reads_a_second(clients: list[Client], lengths: list[int]) -> float:
    """The rate of separate clients, each of which keeps retrieving one block of its own length."""

    def read_until_the_end(client: Client, length: int) -> int:
        reads = 0
        while perf_counter() < began + CROWD_SECONDS:
            client.retrieve(randrange(client.info.messages - length), length)
            reads += 1
        return reads

    with ThreadPoolExecutor(len(clients)) as pool:
        began = perf_counter()
        reads = sum(pool.map(read_until_the_end, clients, islice(cycle(lengths), len(clients))))
        return reads / (perf_counter() - began)


def many_clients(addresses: list[str]) -> None:
    rates = {label: [] for label in MIXES}
    with ExitStack() as stack:
        clients = [stack.enter_context(Client(addresses)) for _ in range(QUERIES)]
        reads_a_second(clients, [2])  # only warms up
        for _ in range(CROWD_ROUNDS):
            for label, lengths in MIXES.items():
                rates[label].append(reads_a_second(clients, lengths))
    rows = [["block lengths", "retrievals a second", "times the first row's time"]]
    for label in MIXES:
        rate = median(rates[label])
        rows.append([label, f"{rate:.0f}", f"{median(rates['all 2']) / rate:.2f}"])
    report(f"{QUERIES} clients at once", rows)


def lone_reader_scans(reader: Client, scan_seconds: float) -> list[str]:
    """The median and the longest time of a 4 KiB read, in scans."""
    times = []
    for _ in range(LONE_READS):
        began = perf_counter()
        reader.read(randrange(GIB), 4 * KIB)
        times.append(perf_counter() - began)
    return [f"{median(times) / scan_seconds:.1f}", f"{max(times) / scan_seconds:.1f}"]


def keep_busy(client: Client, count: int, length: int, is_busy: Event, stop: Event) -> None:
    while not stop.is_set():
        client.retrieve_many([randrange(1000) for _ in range(count)], length)
        is_busy.set()


def beside_a_busy_client(addresses: list[str], data: Bytes) -> None:
    scan_seconds = interleaved({"scan": partial(scan, data)}, KERNEL_ROUNDS)["scan"]
    # For each load: the scheme, and the number and length of the blocks in each batch.
    loads = {
        "a query each, the reader's length": ("compact", 32, 2),
        "a query each, blocks of 100": ("compact", 2, 100),
        "buckets": ("auto", 256, 1),
    }
    rows = [["the busy client's batches", "median", "longest"]]
    with Client(addresses) as reader:
        rows.append(["none", *lone_reader_scans(reader, scan_seconds)])
        for label, (scheme, count, length) in loads.items():
            is_busy = Event()
            stop = Event()
            with Client(addresses, scheme) as busy, ThreadPoolExecutor(BUSY_THREADS) as pool:
                work = partial(keep_busy, busy, count, length, is_busy, stop)
                threads = [pool.submit(work) for _ in range(BUSY_THREADS)]
                try:
                    assert is_busy.wait(120)
                    rows.append([label, *lone_reader_scans(reader, scan_seconds)])
                finally:
                    stop.set()
                for thread in threads:
                    thread.result()
    report(f"Scans for a lone read, beside one client with {BUSY_THREADS} threads", rows)


def main() -> None:
    one_back_end()
    with random_dataset() as dataset, local_servers(dataset.path, 2) as servers:
        addresses = [server.address for server in servers]
        many_clients(addresses)
        beside_a_busy_client(addresses, dataset.data)


if __name__ == "__main__":
    main()
