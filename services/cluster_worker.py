"""What runs on a Dask worker: its shard of the messages, and the passes over it."""

import logging
import os
import threading
import weakref
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import distributed

from pcbr.core.errors import BackendError, DatasetError
from pcbr.core.geometry import Bytes
from pcbr.core.query import Query
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.costs import Costs
from pcbr.services.cluster_calls import accept_calls
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.mapped import explain_bus_errors
from pcbr.services.versions import open_locally

# A worker may be called for several passes at once, but one already uses all its threads.
_pass_lock = threading.Lock()

log = logging.getLogger("pcbr.server")


class Shard:
    """A back end over some of the messages. It lives on a worker."""

    def __init__(
        self,
        path: Path,
        dataset_id: str,
        messages: range,
        choice: BackendChoice,
        threads: int | None,
    ) -> None:
        explain_bus_errors("a dataset on this worker")
        dataset = open_dataset(path)
        if dataset.manifest.id != dataset_id:
            raise DatasetError(f"a worker finds another dataset at {path}; check its storage")
        worker = distributed.get_worker()
        accept_calls(worker)
        threads = threads or worker.state.nthreads
        self.backend = open_locally(replace(choice, threads=threads), dataset, among=messages)
        weakref.finalize(self, self.backend.close)

    def name(self) -> str:
        return self.backend.name

    def costs(self) -> Costs:
        return self.backend.costs


class ShardPass:
    """The queries of one pass, wrapped so that they have no `repr` for Dask to log."""

    def __init__(self, messages: range, queries: Sequence[Query]) -> None:
        """The queries are about `messages`, which count from the shard's first."""
        self._messages = messages
        self._queries = queries

    def answer(self, shard: Shard) -> list[Bytes]:
        try:
            with _pass_lock:
                return shard.backend.over(self._messages).answer(self._queries)
        except BackendError as error:
            if not shard.backend.healthy:  # only a new process can use that GPU again
                log.error("this worker is exiting: %s", error)
                os._exit(1)
            raise
