"""Sends one batch at a time to one version of a dataset, and verifies what comes back."""

from collections.abc import Sequence
from functools import partial

from pcbr.client.network.server_group import ServerGroup
from pcbr.client.network.server_pool import ServerPool
from pcbr.client.retrieval.batches import Batch
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.planning import Choices, Planner, all_pass
from pcbr.client.retrieval.round_trip import RoundTrip
from pcbr.client.retrieval.tables import PendingTables, Tables, wait_for
from pcbr.client.retrieval.traffic import Meter, Progress
from pcbr.client.retrieval.trust import reported_summaries, trusted_summary
from pcbr.core.errors import VerificationError
from pcbr.core.formats.manifest import Pin
from pcbr.core.formats.summary import Summary
from pcbr.core.formats.tree import MESSAGES, NAMES
from pcbr.core.geometry import Span


class BatchSender:
    """Retrieves batches of blocks or of name pages, trying again as the pool directs.

    The version is the pinned one, or else the newest that the servers share. Threads may share it.

    Attributes:
        summary: what proof pages are checked against, or None if the whole tables must be used.
        tables: the digests and the index, which are downloaded when they are first needed.
        latest_group: the servers of the latest try. Batches are sized for them, since a batch is
            made before its own servers are chosen.
    """

    def __init__(self, pool: ServerPool, meter: Meter, pin: Pin | None) -> None:
        self._pool = pool
        self._meter = meter
        pinned_id = pin.id if pin else None
        self.manifest, self.latest_group = pool.agree(pinned_id)
        self.summary = trusted_summary(self.manifest, self.latest_group, pin)
        self.tables = Tables(pool, meter, self.manifest, self._serves_pages(self.latest_group))

    def blocks(
        self,
        spans: Sequence[Span],
        choices: Choices,
        progress: Progress,
        file: FileBlock | None = None,
    ) -> Batch:
        """Retrieve spans of one block length, and return their batch, verified but not trimmed.

        The block of a single span may go to `file` instead of memory.
        """
        attempt = partial(self._try_blocks, spans, choices, progress, file)
        return self._pool.run(self.manifest.id, attempt)

    def name_pages(
        self, numbers: Sequence[int], choices: Choices, progress: Progress
    ) -> list[bytes] | None:
        """Retrieve and verify these name pages. None means that the index must be used instead."""
        if not self.summary:
            return None
        tree = self.summary.trees[NAMES]
        planner = Planner(self.latest_group, choices)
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
            attempt = partial(self._try_name_pages, self.summary, spans, choices, progress)
            retrieved = self._pool.run(self.manifest.id, attempt)
            if retrieved is None:
                return None
            name_pages += retrieved
        return name_pages

    def _try_blocks(
        self,
        spans: Sequence[Span],
        choices: Choices,
        progress: Progress,
        file: FileBlock | None,
        group: ServerGroup,
    ) -> Batch:
        """Make one try at blocks of messages, checked by proof pages or else by the digests."""
        self.latest_group = group
        planner = Planner(group, choices)
        batch = planner.batch(MESSAGES, self.manifest.geometry, spans, file)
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
        self,
        summary: Summary,
        spans: Sequence[Span],
        choices: Choices,
        progress: Progress,
        group: ServerGroup,
    ) -> list[bytes] | None:
        """Make one try at name pages. The result is None if this group does not serve them."""
        if not self._serves_pages(group):
            return None
        planner = Planner(group, choices)
        tree = summary.trees[NAMES]
        batch = planner.batch(NAMES, tree.base, spans)
        batches = [batch, *planner.proof_batches(tree, spans)]
        self._send_and_verify(group, batches, summary.tops[NAMES], self.tables.request(), progress)
        return batch.take()

    def _serves_pages(self, group: ServerGroup) -> bool:
        """Whether all of the group serve the proof pages and name pages of the trusted summary."""
        if self.summary is None:
            return False
        return reported_summaries(group, self.manifest.id) == {self.summary.stored}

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
