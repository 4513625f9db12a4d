"""Scattered pages read by regions: over the home link at two sizes, and by many readers at once."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from random import randrange
from statistics import median
from time import perf_counter
from unittest.mock import patch

import numpy as np
import psutil
from support.network.link import Line, Link

from benchmarks.common import GIB, KIB, MIB, cpu_seconds, report, scratch
from benchmarks.links.home_link import DELAY, DOWN, UP
from benchmarks.links.plain_range import RangeFile, range_server
from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.core.text import format_size
from pcbr.services.datasets.dataset import MESSAGES
from pcbr.services.datasets.pack import pack

SMALL_BYTES = GIB
LARGE_BYTES = 10 * GIB
REGION_BYTES = 64 * MIB
MESSAGE_BYTES = 16 * KIB
PAGE_BYTES = 4 * KIB
READS = 101
READERS = 64
CROWD_SECONDS = 4
CROWD_ROUNDS = 3

HEADINGS = ["ms", "HTTP Range ms", "ratio", "kB on the wire", "servers' CPU ms"]


@dataclass
class GeneratedFile:
    """A file for `pack` that takes no disk: one random chunk, masked anew for each repeat."""

    size: int
    name: bytes = b"data"

    def read(self) -> Iterator[bytes]:
        generator = np.random.default_rng()
        words = generator.integers(0, 1 << 64, MIB // 8, np.uint64)
        for first in range(0, self.size, MIB):
            mask = generator.integers(0, 1 << 64, dtype=np.uint64)
            yield (words ^ mask).tobytes()[: self.size - first]


@dataclass
class Sample:
    """What one page cost, read privately and then by plain HTTP."""

    seconds: float
    plain_seconds: float
    wire_bytes: int
    cpu_seconds: float
    disk_bytes: int


class Site:
    """A new dataset on two pcbr servers and a plain web server, all behind the home link."""

    def __init__(self, stack: ExitStack, folder: Path, size: int, *server_options: str) -> None:
        self.size = size
        dataset = folder / f"dataset-{size}"
        with patch(f"{pack.__module__}.find_sources", return_value=[GeneratedFile(size)]):
            pack(folder / "generated", dataset, MESSAGE_BYTES)
        servers = stack.enter_context(local_servers(dataset, 2, *server_options))
        self.direct = [server.address for server in servers]
        self._processes = [psutil.Process(server.pid) for server in servers]
        self._lines = Line(DOWN), Line(UP)

        def far(address: str) -> str:
            return stack.enter_context(Link(address, *self._lines, DELAY)).address

        client = Client([far(address) for address in self.direct], region=REGION_BYTES)
        self._client = stack.enter_context(client)
        web_server = stack.enter_context(range_server(dataset))
        self._plain = RangeFile(far(web_server.address), dataset / MESSAGES)
        self.read_a_page()  # only warms up

    def read_every_region(self) -> None:
        """Bring back into memory what the system has dropped since the servers started."""
        with Client(self.direct, region=REGION_BYTES) as client:
            client.read_many(range(0, self.size, REGION_BYTES), PAGE_BYTES)

    def random_offset(self) -> int:
        return randrange(self.size // PAGE_BYTES) * PAGE_BYTES

    def read_a_page(self) -> Sample:
        offset = self.random_offset()
        wire_before = self._wire_bytes()
        cpu_before = self._cpu_seconds()
        disk_before = self._disk_bytes()
        began = perf_counter()
        page = self._client.read(offset, PAGE_BYTES)
        seconds = perf_counter() - began
        wire_bytes = self._wire_bytes() - wire_before

        self._plain.seek(offset)
        began = perf_counter()
        plain_page = self._plain.read(PAGE_BYTES)
        plain_seconds = perf_counter() - began
        assert page == plain_page
        cpu_used = self._cpu_seconds() - cpu_before
        disk_bytes = self._disk_bytes() - disk_before
        return Sample(seconds, plain_seconds, wire_bytes, cpu_used, disk_bytes)

    def _wire_bytes(self) -> int:
        return sum(line.bytes for line in self._lines)

    def _cpu_seconds(self) -> float:
        return sum(cpu_seconds(process.pid) for process in self._processes)

    def _disk_bytes(self) -> int:
        return sum(process.io_counters().read_bytes for process in self._processes)


def median_seconds(samples: list[Sample]) -> float:
    return median(sample.seconds for sample in samples)


def median_cpu_seconds(samples: list[Sample]) -> float:
    return median(sample.cpu_seconds for sample in samples)


def summarise(samples: list[Sample]) -> list[str]:
    """The cells under `HEADINGS`."""
    return [
        f"{median_seconds(samples) * 1e3:.0f}",
        f"{median(sample.plain_seconds for sample in samples) * 1e3:.0f}",
        f"{median(sample.seconds / sample.plain_seconds for sample in samples):.2f}",
        f"{median(sample.wire_bytes for sample in samples) / 1e3:.0f}",
        f"{median_cpu_seconds(samples) * 1e3:.1f}",
    ]


def compare_sizes(small: Site, large: Site) -> None:
    large.read_every_region()
    small.read_every_region()
    small_samples = []
    large_samples = []
    for _ in range(READS):
        small_samples.append(small.read_a_page())
        large_samples.append(large.read_a_page())
    time_ratio = median_seconds(large_samples) / median_seconds(small_samples)
    cpu_ratio = median_cpu_seconds(large_samples) / median_cpu_seconds(small_samples)
    rows = [
        ["dataset", *HEADINGS],
        [format_size(small.size), *summarise(small_samples)],
        [format_size(large.size), *summarise(large_samples)],
        ["larger / smaller", f"{time_ratio:.2f}", "", "", "", f"{cpu_ratio:.2f}"],
    ]
    report(f"A scattered 4 KiB page, with regions of {format_size(REGION_BYTES)}", rows)


def reads_a_second(site: Site, region_bytes: int | None) -> float:
    """The rate of separate clients on loopback, each of which reads one page at a time."""

    def read_a_page(client: Client) -> None:
        client.read(site.random_offset(), PAGE_BYTES)

    def read_until_the_end(client: Client) -> int:
        reads = 0
        while perf_counter() < began + CROWD_SECONDS:
            read_a_page(client)
            reads += 1
        return reads

    with ExitStack() as stack, ThreadPoolExecutor(READERS) as pool:
        clients = [
            stack.enter_context(Client(site.direct, region=region_bytes)) for _ in range(READERS)
        ]
        list(pool.map(read_a_page, clients))  # only warms up
        began = perf_counter()
        reads = sum(pool.map(read_until_the_end, clients))
        return reads / (perf_counter() - began)


def compare_crowds(site: Site) -> None:
    rates_without = []
    rates_with = []
    for _ in range(CROWD_ROUNDS):
        rates_without.append(reads_a_second(site, None))
        rates_with.append(reads_a_second(site, REGION_BYTES))
    without_regions = median(rates_without)
    with_regions = median(rates_with)
    rows = [
        ["without regions", "with regions", "ratio"],
        [f"{without_regions:.1f}", f"{with_regions:.1f}", f"{with_regions / without_regions:.1f}"],
    ]
    report(f"Reads a second by {READERS} readers of {format_size(site.size)}", rows)


def main() -> None:
    with scratch() as folder, ExitStack() as stack:
        small = Site(stack, folder, SMALL_BYTES)
        large = Site(stack, folder, LARGE_BYTES)
        compare_sizes(small, large)
        compare_crowds(large)


if __name__ == "__main__":
    main()
