"""Retrievals from one version of a dataset."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextvars import copy_context
from functools import partial
from itertools import islice

from pcbr.client.network import forks
from pcbr.client.network.server_group import ServerGroup
from pcbr.client.network.server_pool import ServerPool
from pcbr.client.retrieval.batches import Batch
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.planning import Planner, all_pass
from pcbr.client.retrieval.round_trip import RoundTrip
from pcbr.client.retrieval.tables import PendingTables, Tables, wait_for
from pcbr.client.retrieval.traffic import UNWATCHED, Meter, Progress
from pcbr.core.errors import DatasetError, MalformedError, VerificationError
from pcbr.core.formats import wire
from pcbr.core.formats.manifest import Manifest, Pin
from pcbr.core.formats.summary import Summary, derive
from pcbr.core.formats.tree import MESSAGES, NAMES
from pcbr.core.geometry import Span

_BATCHES_IN_FLIGHT = 2

log = logging.getLogger("pcbr.client")


class Retriever:
    """Makes the retrievals from one version of a dataset. Threads may share it.

    The version is the pinned one, or else the newest that the servers share.

    Attributes:
        summary: what proof pages are checked against, or None if the whole tables must be used.
        tables: the digests and the index, which are downloaded when they are first needed.
    """

    def __init__(self, pool: ServerPool, meter: Meter, scheme: str, pin: Pin | None) -> None:
        self._pool = pool
        self._meter = meter
        self._scheme_name = scheme
        pinned_id = pin.id if pin else None
        self.manifest, group = pool.agree(pinned_id)
        self.geometry = self.manifest.geometry
        # It sizes batches before their servers are chosen. Each try replaces it with its own.
        self._latest_planner = Planner(group, scheme)
        self.summary = _trusted_summary(self.manifest, group, pin)
        self.tables = Tables(pool, meter, self.manifest, self._serves_pages(group))
        if scheme == "keys" and not group.has(wire.KEYS):
            log.warning("a server is too old for the scheme keys, so compact takes its place")

    def long_id(self) -> str:
        """The dataset id with its summary's hash, or the id alone if it can have no summary.

        Without a trusted summary, one is derived from the whole tables, not taken from a server.
        """
        if self.summary:
            return self.summary.long_id
        derived = derive(self.manifest, self.tables.get("digests"), self.tables.index)
        if derived:
            return derived.summary.long_id
        return self.manifest.id

    def fetch(self, spans: Sequence[Span], progress: Progress = UNWATCHED) -> list[bytes]:
        """Retrieve spans of one block length as one batch, and return the wanted bytes of each."""
        return self.fill(spans, progress).take()

    def fetch_many(self, spans: Iterable[Span], progress: Progress = UNWATCHED) -> Iterator[bytes]:
        """Retrieve any number of spans of one block length, and yield the wanted bytes of each.

        Each batch runs on a thread of its own, so that no server's stream waits for the consumer.
        """
        remaining = iter(spans)
        running: deque[Future[list[bytes]]] = deque()
        for first in remaining:
            size = self._latest_planner.batch_size(MESSAGES, self.geometry, first.block_length)
            batch_spans = [first, *islice(remaining, size - 1)]
            if len(running) == _BATCHES_IN_FLIGHT:
                finished = running.popleft().result()
            else:
                finished = []
            # The copied context lets the caller's `SCOPE` cancel the work on the new thread.
            fetch = partial(copy_context().run, self.fetch, batch_spans, progress)
            running.append(forks.spawn(fetch, "pcbr-batch"))
            yield from finished
        while running:
            yield from running.popleft().result()

    def fill(
        self, spans: Sequence[Span], progress: Progress, file: FileBlock | None = None
    ) -> Batch:
        """Retrieve spans of one block length, and return their batch, verified but not trimmed.

        The block of a single span may go to `file` instead of memory.
        """
        attempt = partial(self._try_messages, spans, progress, file)
        return self._pool.run(self.manifest.id, attempt)

    def pages_of_names(self, numbers: Sequence[int]) -> list[bytes] | None:
        """Retrieve and verify these name pages. None means that the index must be used instead."""
        if not self.summary:
            return None
        tree = self.summary.trees[NAMES]
        planner = self._latest_planner
        size = planner.batch_size(NAMES, tree.base, 1)
        numbers_by_batch = [numbers[first : first + size] for first in range(0, len(numbers), size)]
        cost = 0
        for batch_numbers in numbers_by_batch:
            cost += planner.cost(NAMES, tree.base, 1, len(batch_numbers))
            cost += planner.proof_cost(tree, 1, len(batch_numbers))
        if not self.tables.spend("index", cost):
            return None

        name_pages: list[bytes] = []
        for batch_numbers in numbers_by_batch:
            spans = [tree.base.block(number, 1) for number in batch_numbers]
            attempt = partial(self._try_name_pages, self.summary, spans)
            retrieved = self._pool.run(self.manifest.id, attempt)
            if retrieved is None:
                return None
            name_pages += retrieved
        return name_pages

    def _try_messages(
        self, spans: Sequence[Span], progress: Progress, file: FileBlock | None, group: ServerGroup
    ) -> Batch:
        """Make one try at blocks of messages, checked by proof pages or else by the digests."""
        planner = Planner(group, self._scheme_name)
        self._latest_planner = planner
        batch = planner.batch(MESSAGES, self.geometry, spans, file)
        if self.summary and self._spend_on_proof_pages(self.summary, planner, spans):
            proof = planner.proof_batches(self.summary.trees[MESSAGES], spans)
            top_digests = self.summary.tops[MESSAGES]
            pending_tables = self.tables.request()
        else:
            proof = []
            top_digests = None
            pending_tables = self.tables.request("digests")
        self._send_and_verify(group, [batch, *proof], top_digests, pending_tables, progress)
        self._meter.verified(batch.scheme, batch.block_bytes)
        return batch

    def _spend_on_proof_pages(
        self, summary: Summary, planner: Planner, spans: Sequence[Span]
    ) -> bool:
        """Whether proof pages check these spans. If they could, their cost is counted."""
        if not self._serves_pages(planner.group) or self.tables.is_whole("digests"):
            return False
        cost = planner.proof_cost(summary.trees[MESSAGES], spans[0].block_length, len(spans))
        return self.tables.spend("digests", cost)

    def _try_name_pages(
        self, summary: Summary, spans: Sequence[Span], group: ServerGroup
    ) -> list[bytes] | None:
        """Make one try at name pages. The result is None if this group does not serve them."""
        if not self._serves_pages(group):
            return None
        planner = Planner(group, self._scheme_name)
        tree = summary.trees[NAMES]
        batch = planner.batch(NAMES, tree.base, spans)
        batches = [batch, *planner.proof_batches(tree, spans)]
        self._send_and_verify(group, batches, summary.tops[NAMES], self.tables.request(), UNWATCHED)
        return batch.take()

    def _serves_pages(self, group: ServerGroup) -> bool:
        """Whether all of the group serve the proof pages and name pages of the trusted summary."""
        if self.summary is None:
            return False
        return _reported_summaries(group, self.manifest.id) == {self.summary.stored}

    def _send_and_verify(
        self,
        group: ServerGroup,
        batches: list[Batch],
        top_digests: bytes | None,
        pending_tables: PendingTables,
        progress: Progress,
    ) -> None:
        """Make one round trip, and give one verdict on all its batches.

        Without `top_digests`, the check uses the whole digests, which must be in `pending_tables`.
        Those tables may download while the answers do.
        """
        if not self._serves_pages(group):
            # A read by name has to wait for the index. So all reads do, or it would stand out.
            wait_for(pending_tables)
            self.tables.prepare_for_names()
        with progress.attempt() as attempt:
            RoundTrip(group, self.manifest.id, self._meter, attempt).run(*batches)
            whole_tables = wait_for(pending_tables)
            if not all_pass(batches, top_digests or whole_tables["digests"]):
                raise VerificationError(
                    "the answers do not match the dataset's digests, so one of "
                    f"{', '.join(group.descriptions)} is faulty or lying; ask their operators to "
                    "run `pcbr verify`"
                )


def _reported_summaries(group: ServerGroup, dataset_id: str) -> set[bytes]:
    """The different summaries that the servers report. An older server's counts as empty."""
    descriptions = group.descriptions.values()
    return {description.summaries.get(dataset_id, b"") for description in descriptions}


def _trusted_summary(manifest: Manifest, group: ServerGroup, pin: Pin | None) -> Summary | None:
    """The summary that proofs are checked against, or None if the whole tables must be used."""
    reported = _reported_summaries(group, manifest.id)
    if pin is None:
        # Like the id itself, a summary is trusted if all servers report it.
        candidates = reported
    elif pin.summary_sha256:
        # A long id holds the hash of its summary.
        candidates = {stored for stored in reported if pin.admits(stored)}
        if any(reported) and not candidates:
            raise DatasetError(
                "the servers have a summary that does not match the long id; check the pinned id"
            )
    else:
        # A short pinned id is all that its user trusts, and it says nothing about a summary.
        return None
    if len(candidates) != 1:
        return None
    try:
        return Summary.parse(candidates.pop(), manifest)
    except MalformedError:
        return None
