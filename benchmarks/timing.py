"""What a server can time: the gap between its last answer and the end of `read_file`."""

from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.client.retrieval.round_trip import RoundTrip
from pcbr.services.datasets.pack import pack


def main() -> None:
    answered, run = [], RoundTrip.run
    RoundTrip.run = lambda *arguments: (run(*arguments), answered.append(perf_counter()))[0]
    for largest in 32, 120:
        with TemporaryDirectory() as name:
            (source := Path(name) / "files").mkdir()
            sizes = {"empty": 0, "1 kB": 1000, f"{largest} MiB": largest << 20}
            for label, size in sizes.items():
                (source / label).write_bytes(b"x" * size)
            pack(source, dataset := Path(name) / "dataset", 1 << 16)
            with local_servers(dataset, 2) as servers:
                client = Client([server.address for server in servers])
                gaps: dict[str, list[float]] = {label: [] for label in sizes}
                for label in list(sizes) * 9:
                    data = client.read_file(label)
                    gaps[label].append(perf_counter() - answered[-1])
                    assert len(data) == sizes[label]
                    del data
        print(", ".join(f"{label}: {median(each) * 1000:.1f} ms" for label, each in gaps.items()))


if __name__ == "__main__":
    main()
