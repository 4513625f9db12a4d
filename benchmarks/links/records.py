"""Tables of SHA-1 hashes with counts: what packing takes, and what look-ups move.

Give other numbers of records as arguments, as in `python -m benchmarks.links.records 100000`.
"""

import csv
import sys
from contextlib import ExitStack
from hashlib import sha1, sha256
from operator import truediv
from pathlib import Path
from statistics import median
from time import perf_counter

from support.network.link import Link

from benchmarks.common import report, scratch, use_an_empty_cache
from benchmarks.reads.memory import peaks
from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.services.datasets.dataset import MESSAGES

RECORD_COUNTS = 1_000_000, 10_000_000
BATCH_KEYS = 1000
PACKING_ROUNDS = 3


def key_of(number: int) -> str:
    return sha1(b"%d" % number).hexdigest().upper()


def value_of(number: int) -> str:
    return str(1 + number % 9999)


def write_table(path: Path, record_count: int) -> None:
    with open(path, "w") as file:
        file.writelines(f"{key_of(number)},{value_of(number)}\n" for number in range(record_count))


def plain_pass_seconds(table: Path) -> float:
    """The time to read every row with `csv.reader`, and to hash its key."""
    began = perf_counter()
    with open(table, newline="") as file:
        for key, _ in csv.reader(file):
            sha256(key.encode()).digest()
    return perf_counter() - began


def measure_packing(table: Path, dataset: Path) -> dict[str, str]:
    command = ["pack", table, "--records", "--ignore-case", "--key=1", "--force", "-o", dataset]
    plain_times = []
    packing_times = []
    for _ in range(PACKING_ROUNDS):
        plain_times.append(plain_pass_seconds(table))
        began = perf_counter()
        peak_mib, _ = peaks(command)
        packing_times.append(perf_counter() - began)
    stored_bytes = sum(file.stat().st_size for file in dataset.iterdir())
    return {
        "packing, s": f"{median(packing_times):.1f}",
        "csv.reader and SHA-256, s": f"{median(plain_times):.1f}",
        "ratio": f"{median(map(truediv, packing_times, plain_times)):.1f}",
        "packing's peak, MiB": str(peak_mib),
        "the dataset's messages, MB": f"{(dataset / MESSAGES).stat().st_size / 1e6:.1f}",
        "the dataset's folder, MB": f"{stored_bytes / 1e6:.1f}",
    }


def measure_lookups(addresses: list[str], scheme: str, record_count: int) -> dict[str, str]:
    """The bytes on the wire, both ways and to both servers, of a client with an empty cache."""
    use_an_empty_cache()
    numbers = range(0, record_count, record_count // BATCH_KEYS)[:BATCH_KEYS]
    with ExitStack() as stack:
        links = [stack.enter_context(Link(address)) for address in addresses]

        def moved() -> int:
            return sum(link.up.bytes + link.down.bytes for link in links)

        client = stack.enter_context(Client([link.address for link in links], scheme))
        client.lookup_many([])  # reads the header
        after_header = moved()
        assert client.lookup(key_of(7)) == value_of(7).encode()
        after_one = moved()
        values = client.lookup_many([key_of(number) for number in numbers])
        assert values == [value_of(number).encode() for number in numbers]
        after_batch = moved()
    return {
        f"{scheme}: connecting and the header, kB": f"{after_header / 1e3:.1f}",
        f"{scheme}: then one key, kB": f"{(after_one - after_header) / 1e3:.1f}",
        f"{scheme}: then {BATCH_KEYS:,} keys, MB": f"{(after_batch - after_one) / 1e6:.1f}",
    }


def main(record_counts: list[int]) -> None:
    for record_count in record_counts:
        with scratch() as folder:
            write_table(folder / "table.csv", record_count)
            figures = measure_packing(folder / "table.csv", folder / "dataset")
            with local_servers(folder / "dataset", 2) as servers:
                addresses = [server.address for server in servers]
                for scheme in "auto", "keys":
                    figures |= measure_lookups(addresses, scheme, record_count)
        report(f"A table of {record_count:,} records", list(figures.items()))


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or list(RECORD_COUNTS))
