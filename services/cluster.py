"""A back end on a Dask cluster: each worker holds one shard, and the partial answers add up.

A shard is the result of a Dask task, restricted to one worker so that none holds more than its
share. Passes call it there directly. Dask notices a dead worker and restarts it; its replacement
loads only the lost shard. When the number of workers changes, all shards do.
"""

import logging
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from time import monotonic, sleep
from typing import Any, NamedTuple, TypeVar

import distributed

from pcbr.core.errors import BackendError, UsageError
from pcbr.core.geometry import Bytes
from pcbr.core.query import Query
from pcbr.core.text import Address
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.extents import ExtentBackend
from pcbr.gpu_kernels.split import Overlap, add_up, overlaps, restrict, shard_ranges
from pcbr.services.cluster_calls import ShardGoneError, call_shard
from pcbr.services.cluster_worker import Shard, ShardPass
from pcbr.services.datasets.dataset import DamagedMessagesError, Dataset
from pcbr.services.versions import ALONE, Loading

SETTLE_SECONDS = 5.0  # long enough for a worker to restart, or for several to join
RECOVERY_SECONDS = 30.0  # how long a pass waits for missing shards
_POLL_SECONDS = 0.25
_FAILED = {"error", "cancelled"}

_T = TypeVar("_T")
_Future = Any  # Dask's own annotations are partial

log = logging.getLogger("pcbr.server")


class _Assignment(NamedTuple):
    """The messages that one worker holds, and the future of its `Shard`."""

    messages: range
    shard: _Future


_Layout = dict[str, _Assignment]  # by the address of the worker


def _holders(layout: _Layout, messages: range) -> dict[str, Overlap]:
    """Return the workers that hold some of the messages, each with the part that it holds."""
    workers = {assignment.messages: worker for worker, assignment in layout.items()}
    return {workers[shard]: overlap for shard, overlap in overlaps(workers, messages).items()}


class _DamagedShardError(BackendError, DamagedMessagesError):
    """A worker found messages that differ from their digests."""


class Cluster:
    """The connection to a scheduler, which all versions of the dataset share."""

    def __init__(
        self, address: str, choice: BackendChoice, threads: int | None, insecure: bool
    ) -> None:
        """Connect to the scheduler. Without `threads`, a shard uses all of its worker's."""
        self.insecure = insecure
        self.check_link(address.strip())
        self.choice = choice
        self.threads = threads
        self._address = address.strip()
        self._lock = threading.Lock()
        self.client = self._connect()

    def reconnect(self) -> None:
        """Replace Dask's client if it has closed.

        It tries for 30 seconds to find a lost scheduler again, and then closes for good.
        """
        with self._lock:
            if self.client.status != "running":
                lost = self.client
                self.client = self._connect()
                log.info("reached the Dask scheduler again")
                lost.close()

    def _connect(self) -> Any:
        try:
            return distributed.Client(  # type: ignore[no-untyped-call]
                self._address, set_as_default=False, direct_to_workers=True
            )
        except Exception as error:
            cause = error.__cause__ or error
            raise BackendError(
                f"cannot reach the Dask scheduler at {self._address} ({cause}); check that it "
                "runs, and Dask's TLS settings"
            ) from None

    def check_link(self, address: str) -> None:
        """Refuse a scheduler or worker that queries would reach in plaintext over a network."""
        protocol, _, location = address.rpartition("://")
        if not (Address.parse(location).is_loopback or protocol == "tls" or self.insecure):
            raise UsageError(
                f"queries would cross the network to {location} in plaintext; run the cluster on "
                "tls:// addresses, or give --insecure"
            )

    def open(self, dataset: Dataset, loading: Loading = ALONE) -> Backend:
        """Have the workers check and load a dataset, and return the back end over them."""
        loading.make_room()
        choice = self.choice
        if loading.needs_gpu:
            choice = replace(choice, name="cuda")
        backend = ClusterBackend(self, dataset, choice)
        try:
            backend.wait_until_loaded(loading.check_wanted)
        except BaseException:
            backend.close()
            raise
        return backend


class ClusterBackend(ExtentBackend):
    """One version of the dataset, in shards that follow the workers as they come and go.

    A pass uses only the workers that hold its messages. Several threads may make passes at once.
    """

    name = "dask"

    def __init__(self, cluster: Cluster, dataset: Dataset, choice: BackendChoice) -> None:
        self._cluster = cluster
        self._client = cluster.client
        # Through a symbolic link, the path could lead to a newer version by the next split.
        path = Path(os.path.realpath(dataset.path))
        self._id = dataset.manifest.id
        self._load = partial(Shard, path, self._id, choice=choice, threads=cluster.threads)
        self.all_messages = range(len(dataset.data))
        self._layout: _Layout = {}
        self._closed = threading.Event()
        workers = self._workers()
        self._split(workers)
        threading.Thread(target=self._follow, args=[workers], daemon=True).start()

    def _workers(self) -> set[str]:
        workers = set(self._client.scheduler_info(n_workers=-1)["workers"])
        for worker in workers:
            self._cluster.check_link(worker)
        return workers

    def _split(self, workers: set[str]) -> None:
        """Divide the messages among these workers. A shard that still fits stays where it is."""
        shards = shard_ranges(len(self.all_messages), len(workers)) if workers else []
        old_layout = self._layout
        self._layout = {}  # answers wait until the new layout is complete

        layout: _Layout = {}
        outdated = []
        for worker, assignment in old_layout.items():
            still_fits = worker in workers and assignment.messages in shards
            if still_fits and assignment.shard.status not in _FAILED:
                layout[worker] = assignment
            else:
                outdated.append(assignment.shard)
        # Old shards go before new ones come.
        self._client.cancel(outdated)

        covered = {assignment.messages for assignment in layout.values()}
        missing = [messages for messages in shards if messages not in covered]
        free_workers = sorted(workers - layout.keys())
        for worker, messages in zip(free_workers, missing, strict=False):
            shard = self._client.submit(partial(self._load, messages), workers=[worker], pure=False)
            layout[worker] = _Assignment(messages, shard)
        self._layout = layout
        self.lanes = max(1, len(layout))

        if shards:
            log.info("loading %d of %d shards of %s", len(missing), len(shards), self._id[:12])
        else:
            log.warning("waiting for Dask workers")

    def _follow(self, split_among: set[str]) -> None:
        """Watch the cluster until closed, and split again when workers change or shards fail.

        If workers were only replaced, that happens at once. Else the cluster gets time to settle.
        """
        last_seen = split_among
        changed_at = monotonic()
        while not self._closed.wait(_POLL_SECONDS):
            try:
                self._cluster.reconnect()
                if self._client is not self._cluster.client:  # the shards went with the old one
                    self._layout = {}
                    self._client = self._cluster.client
                workers = self._workers()
                if workers != last_seen:
                    last_seen = workers
                    changed_at = monotonic()

                workers_differ = workers != split_among
                only_replaced = workers_differ and len(workers) == len(split_among)
                has_failed_shard = bool(self._statuses() & _FAILED)
                lacks_layout = bool(workers) and not self._layout
                is_outdated = workers_differ or has_failed_shard or lacks_layout
                has_settled = monotonic() > changed_at + SETTLE_SECONDS
                if only_replaced or (is_outdated and has_settled):
                    split_among = workers
                    self._split(workers)
                    changed_at = monotonic()
            except Exception as error:
                log.error("cannot follow the Dask cluster: %s", error)
                self._closed.wait(SETTLE_SECONDS)
        with suppress(Exception):  # the connection may have closed first, which frees them too
            self._client.cancel([assignment.shard for assignment in self._layout.values()])

    def _statuses(self) -> set[str]:
        return {assignment.shard.status for assignment in self._layout.values()}

    @property
    def healthy(self) -> bool:
        return self._is_loaded(self._layout, self.all_messages)

    def _is_loaded(self, layout: _Layout, messages: range) -> bool:
        """Whether the shards that hold these messages are ready to answer."""
        statuses = {layout[worker].shard.status for worker in _holders(layout, messages)}
        return self._client.status == "running" and statuses == {"finished"}

    def lane_of(self, messages: range) -> Hashable:
        return frozenset(_holders(self._layout, messages))

    def _raise_if_loading_failed(self) -> None:
        for worker, assignment in self._layout.items():
            shard = assignment.shard
            if shard.status == "error":
                cause = shard.exception()
                problem = f"worker {worker} cannot load its shard: {str(cause) or repr(cause)}"
                if isinstance(cause, DamagedMessagesError):
                    raise _DamagedShardError(problem)
                raise BackendError(problem)

    def wait_until_loaded(self, check_wanted: Callable[[], None]) -> None:
        while not self.healthy:
            check_wanted()
            self._raise_if_loading_failed()
            sleep(0.01)
        names = self._on_shards(self.all_messages, lambda overlap: Shard.name)
        self.on_gpu = all(name.startswith("cuda") for name in names)
        self.costs = max(self._on_shards(self.all_messages, lambda overlap: Shard.costs))
        log.info("the workers' back ends: %s", ", ".join(sorted(set(names))))

    def answer_over(self, messages: range, queries: Sequence[Query]) -> list[Bytes]:
        def function_for(overlap: Overlap) -> Callable[[Shard], list[Bytes]]:
            restricted = [restrict(query, overlap.in_extent) for query in queries]
            return ShardPass(overlap.in_shard, restricted).answer

        return add_up(self._on_shards(messages, function_for))

    def _on_shards(
        self, messages: range, function_for: Callable[[Overlap], Callable[[Shard], _T]]
    ) -> list[_T]:
        """Run a function on each shard that holds some of the messages.

        `function_for` makes that function from the part that the shard holds. All results come
        from one layout, so they cover each of the messages exactly once.
        """
        deadline = inf  # until a shard is found missing
        while monotonic() < deadline:
            layout = self._layout
            if self._is_loaded(layout, messages):
                try:
                    return self._call_holders(layout, messages, function_for)
                except ShardGoneError:
                    pass
                except Exception as error:
                    raise BackendError(f"a Dask worker failed: {error!r}") from None
            # Waiting for a shard that cannot load would hold up the other version's calls.
            self._raise_if_loading_failed()
            deadline = min(deadline, monotonic() + RECOVERY_SECONDS)
            sleep(_POLL_SECONDS)
        raise BackendError("the cluster has lost shards; check its workers")

    def _call_holders(
        self,
        layout: _Layout,
        messages: range,
        function_for: Callable[[Overlap], Callable[[Shard], _T]],
    ) -> list[_T]:
        """Wait for the workers of one layout, however slow they are, while none of them is lost."""
        calls = [
            call_shard(self._client, worker, layout[worker].shard.key, function_for(overlap))
            for worker, overlap in _holders(layout, messages).items()
        ]
        try:
            while True:
                ended, running = wait(calls, _POLL_SECONDS, FIRST_EXCEPTION)
                results = [call.result() for call in ended]
                if not running:
                    return results
                if not self._is_loaded(layout, messages):
                    raise ShardGoneError
        finally:
            for call in calls:
                call.cancel()

    def close(self) -> None:
        self._closed.set()
