"""Datasets and reporting for the benchmarks."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from pcbr.cli import display
from pcbr.gpu_kernels.measure import random_messages
from pcbr.services.datasets.dataset import Dataset, open_dataset
from pcbr.services.datasets.pack import pack

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30
ROOT = Path(__file__).parents[1]


@contextmanager
def scratch() -> Iterator[Path]:
    """A temporary folder, which also holds the cache of any client made from here on."""
    with TemporaryDirectory(prefix="pcbr-bench-") as name:
        os.environ["PCBR_CACHE"] = f"{name}/cache"
        yield Path(name)


def cpu_seconds(pid: int) -> float:
    """The CPU time of a process's threads, to the nanosecond. `psutil` counts in steps of 10 ms."""
    threads = psutil.Process(pid).threads()
    stats = (Path(f"/proc/{pid}/task/{each.id}/schedstat").read_text() for each in threads)
    return sum(int(text.split()[0]) for text in stats) / 1e9


def use_an_empty_cache() -> None:
    """Give later clients a new cache folder, beside the one that `scratch` chose."""
    os.environ["PCBR_CACHE"] += "+"


def random_file(path: Path, size: int) -> Path:
    with open(path, "wb") as file:
        for first in range(0, size, 64 * MIB):
            file.write(random_messages(1, min(64 * MIB, size - first)).data)
    return path


@contextmanager
def random_dataset(size: int = GIB, message_bytes: int = 16 * KIB) -> Iterator[Dataset]:
    with scratch() as folder:
        pack(random_file(folder / "input", size), folder / "dataset", message_bytes)
        (folder / "input").unlink()
        yield open_dataset(folder / "dataset")


def report(title: str, rows: Sequence[Sequence[str]]) -> None:
    alignment = "<" + ">" * (len(rows[0]) - 1)
    print(f"\n{title}\n{display.table(rows, alignment)}", flush=True)
