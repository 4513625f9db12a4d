"""One and two Dask workers of one thread each: a large batch, a tiny one, and reads of regions."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

from distributed import LocalCluster

from benchmarks.common import GIB, KIB, MIB, random_dataset, report
from pcbr.core.query import Query
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.measure import check_answers, interleaved, random_queries
from pcbr.services.cluster import Cluster

REGION_BYTES = 64 * MIB
REGIONS = 64


def read_regions(backend: Backend, regions: list[range], queries: Sequence[Query]) -> None:
    """Make one pass over each region. As in a server, each lane makes one pass at a time."""
    by_lane: dict[Hashable, list[range]] = defaultdict(list)
    for region in regions:
        by_lane[backend.lane_of(region)].append(region)

    def read_in_turn(lane: list[range]) -> None:
        for region in lane:
            backend.over(region).answer(queries)

    with ThreadPoolExecutor(backend.lanes) as pool:
        list(pool.map(read_in_turn, by_lane.values()))


def region_reads_per_second(clusters: list[Cluster]) -> list[float]:
    """Measure each cluster on reads that all lie in different regions, and so share no pass."""
    with ExitStack() as stack:
        dataset = stack.enter_context(random_dataset(REGIONS * REGION_BYTES))
        length = len(dataset.data) // REGIONS
        regions = [range(first, first + length) for first in range(0, len(dataset.data), length)]
        queries = random_queries(1, length, 2, 1)
        tasks = {}
        for cluster in clusters:
            backend = cluster.open(dataset)
            stack.callback(backend.close)
            check_answers(backend.over(regions[-1]), dataset.data[-length:], queries)
            tasks[cluster] = partial(read_regions, backend, regions, queries)
        return [REGIONS / seconds for seconds in interleaved(tasks, 5).values()]


def main() -> None:
    with ExitStack() as stack:
        clusters = []
        for workers in 1, 2:
            local = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
            )
            address = stack.enter_context(local).scheduler_address
            clusters.append(Cluster(address, BackendChoice("native"), None, False))
            stack.callback(clusters[-1].client.close)
        one, two = region_reads_per_second(clusters)
        region_rows = [
            ("", "1 worker, reads/s", "2 workers, reads/s", "ratio"),
            ("regions of 64 MiB, 4 GiB", f"{one:.0f}", f"{two:.0f}", f"{two / one:.2f}"),
        ]
        report("Reads of regions on Dask", region_rows)

        rows = [("", "1 worker, ms", "2 workers, ms", "ratio")]
        cases = ("256 queries, 4 GiB", 4 * GIB, 256, 9), ("1 query, 256 KiB", 256 * KIB, 1, 31)
        for label, size, count, rounds in cases:
            dataset = stack.enter_context(random_dataset(size))
            queries = random_queries(count, len(dataset.data), 2, 1)
            tasks = {}
            for cluster in clusters:
                backend = cluster.open(dataset)
                stack.callback(backend.close)
                check_answers(backend, dataset.data, queries)
                tasks[cluster] = partial(backend.answer, queries)
            one, two = interleaved(tasks, rounds).values()
            rows.append((label, f"{one * 1e3:.0f}", f"{two * 1e3:.0f}", f"{one / two:.2f}"))
        report("A batch on Dask", rows)


if __name__ == "__main__":
    main()
