"""The kernels beside a scan and beside M4RI. Needs 11 GiB of memory."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import GIB, KIB, MIB, report, scratch
from benchmarks.kernels import m4ri_peer
from benchmarks.kernels.chart import draw
from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.randomness import Randomness
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.measure import check_answers, interleaved, random_messages, random_queries
from pcbr.gpu_kernels.native import NativeBackend, instruction_sets, scan
from pcbr.services.scheduling.chunks import cut_into_chunks

BATCHES = 1, 64, 256
Task = Callable[[], object]


def checked_task(backend: Backend, data: Bytes, size: int, servers: int = 2, fold: int = 1) -> Task:
    queries = random_queries(size, len(data), servers, fold)
    check_answers(backend, data, queries)
    return partial(backend.answer, queries)


def in_scans(data: Bytes, tasks: dict[str, list[Task]], rounds: int) -> dict[str, list[float]]:
    flat = {(label, n): each for label, some in tasks.items() for n, each in enumerate(some)}
    seconds = interleaved({("scan", 0): partial(scan, data), **flat}, rounds)
    unit = seconds["scan", 0]
    return {key: [seconds[key, n] / unit for n in range(len(some))] for key, some in tasks.items()}


def show(title: str, scans: dict[str, list[float]]) -> None:
    rows = [[label, *(f"{value:.2f}" for value in values)] for label, values in scans.items()]
    report(title, [["queries", *map(str, BATCHES)], *rows])


def beside_the_peer(data: Bytes, fold: int) -> dict[str, list[float]]:
    backends: dict[str, Backend] = {
        f"pcbr, {isa}": NativeBackend(data, 1, isa) for isa in reversed(instruction_sets())
    }
    backends |= {"pcbr, two threads": NativeBackend(data, 2), "pcbr, NumPy": NumpyBackend(data)}
    tasks: dict[str, list[Task]] = {label: [] for label in [*backends, "M4RI"]}
    with scratch() as folder:
        m4ri = m4ri_peer.load(folder)
    columns = [m4ri_peer.Matrix(m4ri, data[column::fold]) for column in range(fold)]
    for size in BATCHES:
        queries = random_queries(size, len(data), 2, fold)
        for label, backend in backends.items():
            check_answers(backend, data, queries)
            tasks[label].append(partial(backend.answer, queries))
        product = m4ri_peer.Product(columns, queries)
        product.multiply()
        for number, answer in enumerate(NativeBackend(data, 2).answer(queries)):
            assert product.answer(number) == answer.tobytes()
        tasks["M4RI"].append(product.multiply)
    return in_scans(data, tasks, 5)


def other_shapes(data: Bytes) -> dict[str, list[float]]:
    tasks = {}
    for kib, servers, fold in (4, 2, 1), (1024, 2, 1), (16, 3, 1), (16, 16, 1), (16, 2, 100):
        shaped = data.reshape(-1, kib * KIB)
        backend = NativeBackend(shaped, 1)
        label = f"{kib} KiB messages, {servers} servers, blocks of {fold}"
        tasks[label] = [checked_task(backend, shaped, size, servers, fold) for size in BATCHES]
    return in_scans(data, tasks, 3)


def sparse(data: Bytes) -> None:
    """One server's queries of `capacity`, which name half of the dataset."""
    backend = NativeBackend(data, 1)
    tasks = {}

    def answer_all(queries: list) -> None:
        for query in queries:
            backend.sparse(query)

    for height in 2, 4, 8:
        scheme = Capacity(2, *data.shape, len(data) // height)
        queries = [query_set.queries[0] for query_set in scheme.query_sets(0, Randomness())]
        parts = [
            part.query
            for chunk in cut_into_chunks(queries, Geometry(data.size, data.shape[1]))
            for part in chunk
        ]
        assert np.array_equal(backend.sparse(parts[0]), NumpyBackend(data).sparse(parts[0]))
        written_mib = scheme.download_bytes // 2 // MIB
        tasks[f"g = {height}, {written_mib} MiB written"] = [partial(answer_all, parts)]
    rows = [(label, f"{scans:.2f}") for label, (scans,) in in_scans(data, tasks, 5).items()]
    report("The sparse kernel on one thread", [("", "scans"), *rows])


def growth() -> dict[str, list[float]]:
    per_gib = GIB // (16 * KIB)
    data = random_messages(10 * per_gib, 16 * KIB)
    parts = {f"{gib} GiB": data[: gib * per_gib] for gib in (1, 3, 10)}
    tasks = {
        label: [checked_task(NativeBackend(part, 2), part, size) for size in BATCHES]
        for label, part in parts.items()
    }
    return in_scans(data[:per_gib], tasks, 3)


def main() -> None:
    data = random_messages(GIB // (16 * KIB), 16 * KIB)
    for fold in 1, 4:
        scans = beside_the_peer(data, fold)
        show(f"Scans for 1 GiB, blocks of {fold}", scans)
        if fold == 1:
            Path("build/performance.svg").write_text(draw(BATCHES, scans))
    show("Scans for 1 GiB on one thread", other_shapes(data))
    sparse(data)
    del data
    show("Scans of 1 GiB on two threads", growth())


if __name__ == "__main__":
    main()
