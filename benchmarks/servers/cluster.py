"""One and two Dask workers of one thread each, and what a batch costs however small it is."""

from contextlib import ExitStack
from functools import partial

from distributed import LocalCluster

from benchmarks.common import GIB, KIB, random_dataset, report
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.measure import check_answers, interleaved, random_queries
from pcbr.services.cluster import Cluster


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
