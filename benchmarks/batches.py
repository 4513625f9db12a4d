"""Large batches: as one set of buckets, beside a query each and beside M4RI."""

from collections.abc import Callable
from functools import partial
from random import randrange

import m4ri_peer
from common import GIB, KIB, random_dataset, report, scratch

from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import BucketQuery
from pcbr.gpu_kernels import measure
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.native import NativeBackend, instruction_sets, scan
from pcbr.services.portions import portions

BATCHES = 16, 32, 64, 256, 1024, 4096
SHAPES = (16, 2, 1), (16, 2, 4), (4, 2, 1), (1024, 2, 1), (16, 3, 1)  # KiB, servers, block length
Tasks = dict[tuple[str, int], Callable[[], object]]


def in_scans(data: Bytes, tasks: Tasks, rounds: int) -> list[list[str]]:
    seconds = measure.interleaved({("scan", 0): partial(scan, data), **tasks}, rounds)
    unit = seconds.pop(("scan", 0))
    return [
        [
            label,
            *(f"{seconds[label, n] / unit:.2f}" if (label, n) in tasks else "" for n in BATCHES),
        ]
        for label in dict.fromkeys(label for label, _ in seconds)
    ]


def as_served(backend: Backend, queries: list[BucketQuery], data: Bytes) -> None:
    for portion in portions(queries, Geometry(data.size, data.shape[1])):
        backend.answer([part.query for part in portion])


def kernels() -> None:
    whole = measure.random_messages(GIB // (16 * KIB), 16 * KIB)
    tasks: Tasks = {}

    def add(label: str, backend: Backend, data: Bytes, servers: int = 2, fold: int = 1) -> None:
        for size in BATCHES[3:]:
            queries = measure.bucket_queries(size * fold, len(data), servers)
            measure.check_bucket_answers(backend, data, queries[:1])
            tasks[label, size] = partial(as_served, backend, queries, data)

    for isa in reversed(instruction_sets()[1:] or instruction_sets()):
        add(f"buckets, {isa}", NativeBackend(whole, 1, isa), whole)
    add("buckets, NumPy", NumpyBackend(whole), whole)
    for kib, servers, fold in SHAPES[1:]:
        data = whole.reshape(-1, kib * KIB)
        add(f"buckets, {kib} KiB, {servers}, {fold}", NativeBackend(data, 1), data, servers, fold)
    rows = in_scans(whole, tasks, 5)

    with scratch() as folder:
        matrix = m4ri_peer.Matrix(m4ri_peer.load(folder), whole)
    tasks = {}
    for size in BATCHES[3:]:
        queries = measure.random_queries(size, len(whole), 2, 1)
        tasks["a query each", size] = partial(NativeBackend(whole, 1).answer, queries)
        tasks["a query each, M4RI", size] = m4ri_peer.Product([matrix], queries).multiply
    rows += in_scans(whole, tasks, 1)
    report("One server on one thread, 1 GiB, in scans", [["", *map(str, BATCHES)], *rows])


def end_to_end(kib: int, count: int, fold: int) -> list[list[str]]:
    with random_dataset(GIB, kib * KIB) as dataset, local_servers(dataset.path, count) as servers:
        data, label = dataset.data, f"{kib} KiB, {count}, {fold}"
        clients = {s: Client([each.address for each in servers], s) for s in ("auto", "compact")}
        tasks: Tasks = {}
        moved = [f"{label}: auto, bytes moved for each wanted"]
        for size in BATCHES:
            starts = [randrange(len(data) - fold + 1) for _ in range(size)]
            if size * fold * kib * KIB > GIB // 4:
                moved.append("")
                continue
            before = clients["auto"].traffic
            blocks = clients["auto"].retrieve_many(starts, fold)
            assert blocks == [data[start : start + fold].tobytes() for start in starts]
            now = clients["auto"].traffic
            both = now.uploaded_bytes + now.downloaded_bytes
            both -= before.uploaded_bytes + before.downloaded_bytes
            moved.append(f"{both / sum(map(len, blocks)):.2f}")
            for scheme in clients if size <= 256 or (kib, count, fold) == SHAPES[0] else ["auto"]:
                tasks[f"{label}: {scheme}", size] = partial(
                    clients[scheme].retrieve_many, starts, fold
                )
        return [*in_scans(data, tasks, 3), moved]


def main() -> None:
    kernels()
    rows = [row for shape in SHAPES for row in end_to_end(*shape)]
    head = ["message, servers, block", *map(str, BATCHES)]
    report("retrieve_many on 1 GiB, in scans", [head, *rows])


if __name__ == "__main__":
    main()
