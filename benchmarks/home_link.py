"""Files over 50 Mbit/s down, 10 up and 40 ms, beside plain HTTP Range through the same relay."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from random import Random, randrange
from statistics import median
from time import perf_counter, sleep
from typing import IO, Any

from common import GIB, KIB, MIB, random_file, report, scratch
from plain_range import RangeFile, range_server

from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.services.datasets.pack import pack

ROOT = Path(__file__).parents[1]
sys.path += [str(ROOT / "tests"), str(ROOT / "examples")]

from map_tile import open_map  # noqa: E402
from sqlite_query import connect  # noqa: E402
from support.datasets import samples  # noqa: E402
from support.network.link import Line, Link  # noqa: E402

DOWN, UP, DELAY = 50e6 / 8, 10e6 / 8, 0.02
ROWS, ZOOM = 2_050_000, 8


class Home:
    def __init__(self, stack: ExitStack, files: Path) -> None:
        pack(files, dataset := files.with_name("dataset"))
        self.files, self.lines = files, (Line(DOWN), Line(UP))
        self.direct = [each.address for each in stack.enter_context(local_servers(dataset, 2))]
        self._stack = stack
        self.servers = [self.far(address) for address in self.direct]
        self.web = self.far(stack.enter_context(range_server(files)))
        self.client = stack.enter_context(Client(self.servers))

    def far(self, address: str, delay: float = DELAY) -> str:
        return self._stack.enter_context(Link(address, *self.lines, delay)).address

    def cost(self, work: Callable[[], object]) -> tuple[float, int]:
        """Seconds, and bytes on the wire in both directions."""
        before, began = sum(line.bytes for line in self.lines), perf_counter()
        work()
        return perf_counter() - began, sum(line.bytes for line in self.lines) - before

    def compare(self, label: str, name: str, task: Callable[[Any], Callable[[], object]]) -> list:
        """`task` opens a file's format, and gives what to time. Both sides keep their caches."""
        files = self.client.open(name, window="adaptive"), RangeFile(self.web, self.files / name)
        reads = [task(file) for file in files]
        rounds = [[self.cost(read) for read in reads] for _ in range(12)][1:]
        ours, plain = (median(each[side][0] for each in rounds) for side in (0, 1))
        ratio, wire = median(a[0] / b[0] for a, b in rounds), median(a[1] for a, _ in rounds)
        files[0].close()
        return [
            label,
            f"{ours * 1e3:.0f}",
            f"{plain * 1e3:.0f}",
            f"{ratio:.2f}",
            f"{wire / 1e3:.0f}",
        ]


@contextmanager
def home(fill: Callable[[Path], object]) -> Iterator[Home]:
    with ExitStack() as stack:
        (files := stack.enter_context(scratch()) / "files").mkdir()
        fill(files)
        yield Home(stack, files)


def seek_and_read(size: int, limit: int, file: IO[bytes]) -> Callable[[], object]:
    return lambda: (file.seek(randrange(limit // 4096) * 4096), file.read(size))


def point_query(file: IO[bytes]) -> Callable[[], object]:
    database, rng = connect(file), Random(0)
    return lambda: database.execute("select * from item where id = ?", [rng.randint(1, ROWS)]).get


def one_tile(file: IO[bytes]) -> Callable[[], object]:
    tiles, rng = open_map(file), Random(0)
    return lambda: len(tiles.get(ZOOM, rng.randrange(1 << ZOOM), rng.randrange(1 << ZOOM)))


def in_sequence(file: IO[bytes], size: int, step: int = 64 * KIB) -> float:
    """Bytes a second."""
    with file:
        began = perf_counter()
        assert sum(len(file.read(step)) for _ in range(size // step)) == size
        return size / (perf_counter() - began)


def round_trips(place: Home) -> list[list[str]]:
    """From how much longer each step takes on a link that is half a second longer."""

    def steps(delay: float) -> list[float]:
        servers, times = [place.far(address, delay) for address in place.direct], [perf_counter()]
        os.environ["PCBR_CACHE"] += "+"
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


def main() -> None:
    rows = [["with adaptive", "ms", "HTTP Range ms", "ratio", "kB on the wire"]]
    with home(lambda files: samples.write_database(files / "items.db", ROWS)) as place:
        page = partial(seek_and_read, 4 * KIB, place.client.info.data_bytes)
        rows.append(place.compare("a scattered 4 KiB page", "items.db", page))
        rows.append(place.compare("a point query in SQLite", "items.db", point_query))
        report("Round trips, without TLS", round_trips(place))
        share = in_sequence(place.client.open("items.db", window="adaptive"), 48 * MIB) / (DOWN / 2)
        with Client(place.direct) as near:
            speeds = [
                [
                    in_sequence(near.open("items.db", window=w), 256 * MIB)
                    for w in ("adaptive", None)
                ]
                for _ in range(3)
            ]
        adaptive, fixed = (f"{median(each) / 1e6:.0f}" for each in zip(*speeds, strict=True))
        head = ["48 MiB, of half the link's rate", "256 MiB on loopback, MB/s", "fixed, MB/s"]
        report("In sequence, with adaptive", [head, [f"{share:.0%}", adaptive, fixed]])
    with home(write_media) as place:
        rows.append(place.compare("a PMTiles tile", "map.pmtiles", one_tile))
        after_seek = partial(seek_and_read, MIB, 400 * MIB)
        rows.append(place.compare("1 MiB after a seek in an MP4", "film.mp4", after_seek))
        times = []
        for _ in range(5):
            (file := place.client.open("film.mp4", window="adaptive")).seek(randrange(400 * MIB))
            times.append(MIB / in_sequence(file, MIB, 32 * KIB))
            sleep(1.5)  # what was on its way drains
        ratio = median(times) * 1e3 / float(rows[-1][2])
        rows.append(
            ["the same in reads of 32 KiB", f"{median(times) * 1e3:.0f}", "", f"{ratio:.2f}", ""]
        )
    report("On an open file, 1 GiB", rows)


if __name__ == "__main__":
    main()
