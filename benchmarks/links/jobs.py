"""Whole jobs over the home link, beside plain HTTP: a web page, a map, and many small reads."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from pathlib import Path
from random import Random

from playwright.sync_api import Browser
from support.datasets import samples
from support.processes import web_jobs
from support.processes.chromium import chromium
from support.processes.running import PCBR, Listener, flags

from benchmarks.common import GIB, KIB, random_file, report
from benchmarks.links.job_meter import Cost, Meter, metered
from pcbr.client import AsyncClient, Client

HEADINGS = ["", "calls", "kB", "ms", "HTTP calls", "HTTP kB", "HTTP ms"]
FILES = 100_000
PICTURES = [f"picture-{number}.png" for number in range(50)]
DOCUMENTS = {"short.bin": 108_000, "long.bin": 755_000}
FIRST_KIB = {"Range": "bytes=0-1023"}
READERS = 50
READ_BYTES = 4 * KIB


def write_site(files: Path) -> None:
    for number, name in enumerate(PICTURES):
        (files / name).write_bytes(samples.picture(number, side=104))  # 11 kB
    for name, size in DOCUMENTS.items():
        random_file(files / name, size)
    samples.write_raster_map(files / "map.pmtiles", web_jobs.MAP_ZOOM)
    random_file(files / "first.bin", KIB)
    # These only make the index large. Links are much quicker to make than files.
    for number in range(FILES - len(os.listdir(files))):
        if number % 1000 == 0:
            original = random_file(files / f"other-{number}", 100)
        else:
            os.link(original, files / f"other-{number}")


def in_browser(meter: Meter, browser: Browser) -> list[list[str]]:
    """Each job gets a new worker, which has connected and read `first.bin`."""

    def row(label: str, script: str, argument: object, expected: int) -> list[str]:
        cells = [label]
        private = web_jobs.private_page(browser, meter.web_servers, window="adaptive")
        public = web_jobs.public_page(browser, meter.plain_server)
        for opening in private, public:
            with opening as page:
                page.evaluate(web_jobs.FETCH_LENGTH, ["first.bin", FIRST_KIB])
                cells += meter.measure(partial(page.evaluate, script, argument), expected).cells()
        return cells

    rows = [
        row("50 <img> of 11 kB", web_jobs.SHOW_PICTURES, PICTURES, len(PICTURES)),
        row("Leaflet, 24 tiles", web_jobs.SHOW_MAP, ["map.pmtiles", web_jobs.MAP_ZOOM], 24),
    ]
    for name, size in DOCUMENTS.items():
        rows.append(row(f"GET of {size // 1000} kB", web_jobs.FETCH_LENGTH, [name, {}], size))
    ten_times = f"""async (request) => {{
      let total = 0;
      for (let turn = 0; turn < 10; turn++) total += await ({web_jobs.FETCH_LENGTH})(request);
      return total;
    }}"""
    rows.append(row("the same 1 KiB, ten times", ten_times, ["first.bin", FIRST_KIB], 10 * KIB))
    return rows


def get(connection: HTTPConnection, name: str, headers: dict[str, str]) -> bytes:
    connection.request("GET", f"/{name}", headers=headers)
    return connection.getresponse().read()


def through_gateway(meter: Meter) -> list[list[str]]:
    options = "--listen=127.0.0.1:0", "--window=adaptive", *flags(meter.servers)
    with (
        Listener("gateway", *options, launcher=PCBR) as gateway,
        closing(HTTPConnection(gateway.address.removeprefix("http://").rstrip("/"))) as private,
        closing(HTTPConnection(meter.plain_server)) as public,
    ):

        def get_repeatedly(connection: HTTPConnection, name: str, times: int) -> list[bytes]:
            return [get(connection, name, {}) for _ in range(times)]

        def row(label: str, name: str, times: int) -> list[str]:
            expected = [(meter.files / name).read_bytes()] * times
            cells = [label]
            for connection in private, public:
                job = partial(get_repeatedly, connection, name, times)
                cells += meter.measure(job, expected).cells()
            return cells

        get(private, "first.bin", {})
        get(public, "first.bin", {})
        rows = [row(f"GET of {size // 1000} kB", name, 1) for name, size in DOCUMENTS.items()]
        rows.append(row("the same 1 KiB, ten times", "first.bin", 10))
        return rows


def many_readers(meter: Meter) -> list[list[str]]:
    """Each way of reading takes three turns, and reports the one with the median time."""
    offsets = Random(0).sample(range(0, GIB, READ_BYTES), READERS)
    with open(meter.files / "data", "rb") as file:
        expected = [os.pread(file.fileno(), READ_BYTES, offset) for offset in offsets]
    connections = [HTTPConnection(meter.plain_server) for _ in offsets]

    def plain_read(connection: HTTPConnection, offset: int) -> bytes:
        return get(connection, "data", {"Range": f"bytes={offset}-{offset + READ_BYTES - 1}"})

    with (
        Client(meter.servers) as client,
        ThreadPoolExecutor(READERS) as threads,
    ):
        loop = asyncio.new_event_loop()
        async_client = AsyncClient(meter.servers)

        async def gather_reads() -> list[bytes]:
            reads = [async_client.read(offset, READ_BYTES) for offset in offsets]
            return await asyncio.gather(*reads)

        ways: dict[str, Callable[[], list[bytes]]] = {
            "read_many": partial(client.read_many, offsets, READ_BYTES),
            "threads": lambda: list(threads.map(client.read, offsets, [READ_BYTES] * READERS)),
            "awaits": lambda: loop.run_until_complete(gather_reads()),
            "plain": lambda: list(threads.map(plain_read, connections, offsets)),
        }
        costs: dict[str, list[Cost]] = {way: [] for way in ways}
        loop.run_until_complete(async_client.__aenter__())
        try:
            for job in ways.values():
                job()  # connects, and starts the threads
            for _ in range(3):
                for way, job in ways.items():
                    costs[way].append(meter.measure(job, expected))
        finally:
            loop.run_until_complete(async_client.close())
            loop.close()

    medians = {way: sorted(turns, key=lambda cost: cost.seconds)[1] for way, turns in costs.items()}
    plain = medians.pop("plain")
    rows = [[*HEADINGS, "time over read_many's"]]
    for way, cost in medians.items():
        ratio = cost.seconds / medians["read_many"].seconds
        rows.append([way, *cost.cells(), *plain.cells(), f"{ratio:.2f}"])
    return rows


def main() -> None:
    with metered(write_site, message_bytes=4 * KIB) as meter:
        with chromium() as browser:
            report("Through the service worker", [HEADINGS, *in_browser(meter, browser)])
        report("Through the gateway", [HEADINGS, *through_gateway(meter)])
    with metered(lambda files: random_file(files / "data", GIB), message_bytes=16 * KIB) as meter:
        report("50 reads of 4 KiB in 1 GiB", many_readers(meter))


if __name__ == "__main__":
    main()
