"""Whole retrievals, with the servers and the client on this machine."""

import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from http.client import HTTPConnection
from random import randrange
from statistics import median
from time import perf_counter
from typing import IO

from benchmarks.common import GIB, KIB, MIB, random_dataset, report
from benchmarks.reads.plain_download import plain_download
from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.gpu_kernels.measure import interleaved
from pcbr.gpu_kernels.native import scan
from pcbr.services.datasets.dataset import Dataset

BATCHES = 1, 64, 256
# The KiB of a message, the number of servers, and the block lengths.
SHAPES = (16, 2, [1, 4]), (16, 3, [1]), (4, 2, [1]), (1024, 2, [1])


def batches(dataset: Dataset, client: Client, count: int) -> list[str]:
    data = dataset.data
    tasks: dict[int, Callable[[], object]] = {0: partial(scan, data)}
    for size in BATCHES:
        starts = [randrange(len(data) - count + 1) for _ in range(size)]
        tasks[size] = partial(client.retrieve_many, starts, count)
        assert tasks[size]() == [data[start : start + count].tobytes() for start in starts]
    seconds = interleaved(tasks, 7)
    return [*(f"{seconds[size] / seconds[0]:.2f}" for size in BATCHES), f"{seconds[0] * 1e3:.0f}"]


def ranges(dataset: Dataset, client: Client) -> None:
    start = 3 * 8192  # half of this block wraps around, which is the most to reorder
    small = partial(client.read, 12345678, 64 * KIB)
    large = partial(client.retrieve, start, 16384)
    with plain_download(dataset.path) as download:
        assert small() == dataset.data.reshape(-1)[12345678:][: 64 * KIB].tobytes()
        assert large() == dataset.data[start:][:16384].tobytes()
        assert download(256 * MIB) == 256 * MIB
        quick = interleaved({"ours": small, "yardstick": partial(scan, dataset.data)}, 31)
        slow = interleaved({"ours": large, "yardstick": partial(download, 256 * MIB)}, 7)
    rows = [("", "ms", "yardstick ms", "ratio")]
    for label, seconds in ("64 KiB, by a scan", quick), ("256 MiB, by a plain download", slow):
        ours, yardstick = seconds.values()
        rows.append(
            (label, f"{ours * 1e3:.0f}", f"{yardstick * 1e3:.0f}", f"{ours / yardstick:.2f}")
        )
    report("One retrieval", rows)


def crowd(addresses: list[str], clients: int, seconds: float = 4) -> float:
    """Retrievals a second from separate clients, each with its connections and one at a time."""

    def work(client: Client) -> int:
        done = 0
        while perf_counter() < began + seconds:
            client.retrieve(randrange(client.info.messages), 1)
            done += 1
        return done

    with ExitStack() as stack, ThreadPoolExecutor(clients) as pool:
        everybody = [stack.enter_context(Client(addresses)) for _ in range(clients)]
        list(pool.map(lambda client: client.retrieve(0, 1), everybody))
        began = perf_counter()
        return sum(pool.map(work, everybody)) / (perf_counter() - began)


def concurrency(addresses: list[str]) -> None:
    rounds = [(crowd(addresses, 1), crowd(addresses, 64)) for _ in range(3)]
    one, many = map(median, zip(*rounds, strict=True))
    rows = [("1 client", "64 clients", "ratio"), (f"{one:.0f}", f"{many:.0f}", f"{many / one:.1f}")]
    report("Retrievals a second", rows)


def sequential(dataset: Dataset, client: Client, addresses: list[str]) -> None:
    def speed(file: IO[bytes]) -> str:
        data = dataset.data.reshape(-1)
        began = perf_counter()
        for first in range(0, 256 * MIB, 64 * KIB):
            assert file.read(64 * KIB) == data[first : first + 64 * KIB].tobytes()
        return f"{256 * MIB / (perf_counter() - began) / 1e6:.0f}"

    command = [sys.executable, "-m", "pcbr.cli", "gateway", "--listen=127.0.0.1:0"]
    with subprocess.Popen([*command, "-s", ",".join(addresses)], stdout=subprocess.PIPE) as gateway:
        try:
            assert gateway.stdout
            http = HTTPConnection(gateway.stdout.readline().split()[-1].decode())
            direct = speed(client.open("input"))
            http.request("GET", "/input")
            rows = [("Client.open", "gateway"), (direct, speed(http.getresponse()))]
        finally:
            gateway.kill()
    report("MB/s for 256 MiB in reads of 64 KiB", rows)


def main() -> None:
    rows = [["message, servers, block", *map(str, BATCHES), "scan ms"]]
    for kib, count, lengths in SHAPES:
        with (
            random_dataset(GIB, kib * KIB) as dataset,
            local_servers(dataset.path, count) as servers,
            Client([server.address for server in servers]) as client,
        ):
            if (kib, count) == (16, 2):
                ranges(dataset, client)
                addresses = [server.address for server in servers]
                concurrency(addresses)
                sequential(dataset, client, addresses)
            for length in lengths:
                label = f"{kib} KiB, {count}, {length}"
                rows.append([label, *batches(dataset, client, length)])
    report("retrieve_many on 1 GiB, in scans, by batch size", rows)


if __name__ == "__main__":
    main()
