"""Datasets and reporting for the benchmarks."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from pcbr.cli import display
from pcbr.gpu_kernels.measure import random_messages
from pcbr.services.datasets.dataset import Dataset, open_dataset
from pcbr.services.datasets.pack import pack

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


@contextmanager
def scratch() -> Iterator[Path]:
    with TemporaryDirectory(prefix="pcbr-bench-") as name:
        os.environ["PCBR_CACHE"] = f"{name}/cache"
        yield Path(name)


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
    print(f"\n{title}\n{display.table(rows, '<' + '>' * (len(rows[0]) - 1))}", flush=True)
