"""What a server can time: the gap between its last answer and the end of `read_file`."""

from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.client.retrieval.round_trip import RoundTrip
from pcbr.services.datasets.pack import pack


def record_ends_of_round_trips() -> list[float]:
    """Patch the client, and return the list to which it adds the time of each last answer."""
    ends = []
    run = RoundTrip.run

    def run_and_record(*arguments: object) -> None:
        run(*arguments)
        ends.append(perf_counter())

    RoundTrip.run = run_and_record
    return ends


def measure(folder: Path, largest_mib: int, ends: list[float]) -> None:
    sizes = {"empty": 0, "1 kB": 1000, f"{largest_mib} MiB": largest_mib << 20}
    source = folder / "files"
    source.mkdir()
    for name, size in sizes.items():
        (source / name).write_bytes(b"x" * size)
    pack(source, folder / "dataset", 1 << 16)

    gaps: dict[str, list[float]] = {name: [] for name in sizes}
    with local_servers(folder / "dataset", 2) as servers:
        client = Client([server.address for server in servers])
        for name in list(sizes) * 9:
            data = client.read_file(name)
            gaps[name].append(perf_counter() - ends[-1])
            assert len(data) == sizes[name]
            del data  # or freeing it would count towards the next gap
    print(", ".join(f"{name}: {median(each) * 1000:.1f} ms" for name, each in gaps.items()))


def main() -> None:
    ends = record_ends_of_round_trips()
    for largest_mib in 32, 120:
        with TemporaryDirectory() as folder:
            measure(Path(folder), largest_mib, ends)


if __name__ == "__main__":
    main()
