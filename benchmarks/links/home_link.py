"""Files over 50 Mbit/s down, 10 up and 40 ms, beside plain HTTP Range through the same relay."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from random import Random, randrange
from statistics import median
from time import perf_counter, sleep
from typing import IO, Any

from support.datasets import samples
from support.network.link import Line, Link

from benchmarks.common import GIB, KIB, MIB, random_file, report, scratch, use_an_empty_cache
from benchmarks.links.plain_range import RangeFile, range_server
from examples.map_tile import open_map
from examples.sqlite_query import connect
from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.services.datasets.pack import pack

DOWN = 50e6 / 8  # bytes a second
UP = 10e6 / 8
DELAY = 0.02  # seconds, each way
ROWS = 2_050_000  # of the database
ZOOM = 8  # of the map


class Home:
    """Two pcbr servers and a plain web server of the same files, all behind one slow link."""

    def __init__(self, stack: ExitStack, files: Path) -> None:
        dataset = files.with_name("dataset")
        pack(files, dataset)
        self.files = files
        self.lines = Line(DOWN), Line(UP)
        self.direct = [each.address for each in stack.enter_context(local_servers(dataset, 2))]
        self._stack = stack
        self.servers = [self.far(address) for address in self.direct]
        self.web = self.far(stack.enter_context(range_server(files)).address)
        self.client = stack.enter_context(Client(self.servers))

    def far(self, address: str, delay: float = DELAY) -> str:
        """An address that leads to `address` over the slow link."""
        return self._stack.enter_context(Link(address, *self.lines, delay)).address

    def cost(self, work: Callable[[], object]) -> tuple[float, int]:
        """Seconds, and bytes on the wire in both directions."""
        before = sum(line.bytes for line in self.lines)
        began = perf_counter()
        work()
        return perf_counter() - began, sum(line.bytes for line in self.lines) - before

    def compare(self, label: str, name: str, task: Callable[[Any], Callable[[], object]]) -> list:
        """`task` opens a file's format, and gives what to time. Both sides keep their caches."""
        with self.client.open(name, window="adaptive") as file:
            private_read = task(file)
            plain_read = task(RangeFile(self.web, self.files / name))
            private_read()  # the first of each only warms up
            plain_read()
            private_times = []
            plain_times = []
            ratios = []
            wire_bytes = []
            for _ in range(11):
                private_seconds, moved = self.cost(private_read)
                plain_seconds, _ = self.cost(plain_read)
                private_times.append(private_seconds)
                plain_times.append(plain_seconds)
                ratios.append(private_seconds / plain_seconds)
                wire_bytes.append(moved)
        return [
            label,
            f"{median(private_times) * 1e3:.0f}",
            f"{median(plain_times) * 1e3:.0f}",
            f"{median(ratios):.2f}",
            f"{median(wire_bytes) / 1e3:.0f}",
        ]


@contextmanager
def home(fill: Callable[[Path], object]) -> Iterator[Home]:
    with ExitStack() as stack:
        files = stack.enter_context(scratch()) / "files"
        files.mkdir()
        fill(files)
        yield Home(stack, files)


def seek_and_read(size: int, limit: int, file: IO[bytes]) -> Callable[[], object]:
    def read() -> bytes:
        file.seek(randrange(limit // 4096) * 4096)
        return file.read(size)

    return read


def point_query(file: IO[bytes]) -> Callable[[], object]:
    database = connect(file)
    rng = Random(0)
    return lambda: database.execute("select * from item where id = ?", [rng.randint(1, ROWS)]).get


def one_tile(file: IO[bytes]) -> Callable[[], object]:
    tiles = open_map(file)
    rng = Random(0)
    return lambda: len(tiles.get(ZOOM, rng.randrange(1 << ZOOM), rng.randrange(1 << ZOOM)))


def in_sequence(file: IO[bytes], size: int, step: int = 64 * KIB) -> float:
    """Read `size` bytes in steps, close the file, and return the bytes a second."""
    with file:
        began = perf_counter()
        assert sum(len(file.read(step)) for _ in range(size // step)) == size
        return size / (perf_counter() - began)


def round_trips(place: Home) -> list[list[str]]:
    """Count each step's round trips, from how much longer it takes when each is 0.5 s longer."""

    def steps(delay: float) -> list[float]:
        servers = [place.far(address, delay) for address in place.direct]
        use_an_empty_cache()
        times = [perf_counter()]
        with Client(servers) as client:
            times.append(perf_counter())
            for _ in range(2):
                client.read(0, 4096)
                times.append(perf_counter())
        return [after - before for before, after in pairwise(times)]

    counts = (
        f"{(far - near) / 0.5:.1f}" for near, far in zip(steps(0.5), steps(0.75), strict=True)
    )
    return [["connecting", "first read", "later read"], list(counts)]


def write_media(files: Path) -> None:
    samples.write_map(files / "map.pmtiles", ZOOM)
    video = "-f lavfi -i testsrc2=size=320x180:rate=5:duration=100 -c:v libx264 -preset ultrafast"
    rate = "-b:v 40M -maxrate 40M -bufsize 40M -x264-params nal-hrd=cbr:filler=1"
    command = f"ffmpeg -nostdin -loglevel error {video} {rate}".split()
    subprocess.run([*command, files / "film.mp4"], check=True)
    random_file(files / "rest", GIB - sum(file.stat().st_size for file in files.iterdir()))


def sequential_speeds(place: Home) -> list[list[str]]:
    far_speed = in_sequence(place.client.open("items.db", window="adaptive"), 48 * MIB)
    best_possible = DOWN / 2  # each of two servers sends as much as is read
    adaptive = []
    fixed = []
    with Client(place.direct) as near:
        for _ in range(3):
            adaptive.append(in_sequence(near.open("items.db", window="adaptive"), 256 * MIB))
            fixed.append(in_sequence(near.open("items.db"), 256 * MIB))
    head = ["48 MiB, of half the link's rate", "256 MiB on loopback, MB/s", "fixed, MB/s"]
    share = f"{far_speed / best_possible:.0%}"
    return [head, [share, f"{median(adaptive) / 1e6:.0f}", f"{median(fixed) / 1e6:.0f}"]]


def small_reads_after_a_seek(place: Home) -> float:
    """The milliseconds that 1 MiB of the film takes in reads of 32 KiB."""
    times = []
    for _ in range(5):
        file = place.client.open("film.mp4", window="adaptive")
        file.seek(randrange(400 * MIB))
        times.append(MIB / in_sequence(file, MIB, 32 * KIB))
        sleep(1.5)  # what was on its way drains
    return median(times) * 1e3


def main() -> None:
    rows = [["with adaptive", "ms", "HTTP Range ms", "ratio", "kB on the wire"]]
    with home(lambda files: samples.write_database(files / "items.db", ROWS)) as place:
        page = partial(seek_and_read, 4 * KIB, place.client.info.data_bytes)
        rows.append(place.compare("a scattered 4 KiB page", "items.db", page))
        rows.append(place.compare("a point query in SQLite", "items.db", point_query))
        report("Round trips, without TLS", round_trips(place))
        report("In sequence, with adaptive", sequential_speeds(place))
    with home(write_media) as place:
        rows.append(place.compare("a PMTiles tile", "map.pmtiles", one_tile))
        after_seek = partial(seek_and_read, MIB, 400 * MIB)
        rows.append(place.compare("1 MiB after a seek in an MP4", "film.mp4", after_seek))
        plain_ms = float(rows[-1][2])
        ms = small_reads_after_a_seek(place)
        rows.append(["the same in reads of 32 KiB", f"{ms:.0f}", "", f"{ms / plain_ms:.2f}", ""])
    report("On an open file, 1 GiB", rows)


if __name__ == "__main__":
    main()
