"""Large batches: as one set of buckets, beside a query each and beside M4RI."""

from collections.abc import Callable
from functools import partial
from random import randrange

from benchmarks.common import GIB, KIB, random_dataset, report, scratch
from benchmarks.kernels import m4ri_peer
from pcbr.cli.processes import local_servers
from pcbr.client import Client
from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import BucketQuery
from pcbr.gpu_kernels import measure
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.native import NativeBackend, instruction_sets, scan
from pcbr.services.scheduling.chunks import cut_into_chunks

BATCHES = 16, 32, 64, 256, 1024, 4096
SHAPES = (16, 2, 1), (16, 2, 4), (4, 2, 1), (1024, 2, 1), (16, 3, 1)  # KiB, servers, block length
Tasks = dict[tuple[str, int], Callable[[], object]]


def in_scans(data: Bytes, tasks: Tasks, rounds: int) -> list[list[str]]:
    """Time the tasks. The table has a row for each label, and a column for each batch size."""
    seconds = measure.interleaved({("scan", 0): partial(scan, data), **tasks}, rounds)
    scan_seconds = seconds.pop(("scan", 0))

    def cell(label: str, size: int) -> str:
        if (label, size) not in seconds:
            return ""
        return f"{seconds[label, size] / scan_seconds:.2f}"

    labels = dict.fromkeys(label for label, _ in seconds)
    return [[label, *(cell(label, size) for size in BATCHES)] for label in labels]


def as_served(backend: Backend, queries: list[BucketQuery], data: Bytes) -> None:
    for chunk in cut_into_chunks(queries, Geometry(data.size, data.shape[1])):
        backend.answer([part.query for part in chunk])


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


def bytes_moved(client: Client) -> int:
    return client.traffic.uploaded_bytes + client.traffic.downloaded_bytes


def end_to_end(kib: int, server_count: int, block_length: int) -> list[list[str]]:
    label = f"{kib} KiB, {server_count}, {block_length}"
    is_main_shape = (kib, server_count, block_length) == SHAPES[0]
    with (
        random_dataset(GIB, kib * KIB) as dataset,
        local_servers(dataset.path, server_count) as servers,
    ):
        data = dataset.data
        addresses = [server.address for server in servers]
        auto = Client(addresses, "auto")
        compact = Client(addresses, "compact")
        tasks: Tasks = {}
        overheads = [f"{label}: auto, bytes moved for each wanted"]
        for size in BATCHES:
            wanted_bytes = size * block_length * kib * KIB
            if wanted_bytes > GIB // 4:
                overheads.append("")
                continue
            starts = [randrange(len(data) - block_length + 1) for _ in range(size)]
            moved_before = bytes_moved(auto)
            blocks = auto.retrieve_many(starts, block_length)
            assert blocks == [data[start : start + block_length].tobytes() for start in starts]
            overheads.append(f"{(bytes_moved(auto) - moved_before) / wanted_bytes:.2f}")
            tasks[f"{label}: auto", size] = partial(auto.retrieve_many, starts, block_length)
            if size <= 256 or is_main_shape:  # more takes too long with a query each
                task = partial(compact.retrieve_many, starts, block_length)
                tasks[f"{label}: compact", size] = task
        return [*in_scans(data, tasks, 3), overheads]


def main() -> None:
    kernels()
    rows = [row for shape in SHAPES for row in end_to_end(*shape)]
    head = ["message, servers, block", *map(str, BATCHES)]
    report("retrieve_many on 1 GiB, in scans", [head, *rows])


if __name__ == "__main__":
    main()
