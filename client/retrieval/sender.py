"""Sends one batch at a time to one version of a dataset, and verifies what comes back."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from pcbr.client.network.server_group import ServerGroup
from pcbr.client.network.server_pool import ServerPool
from pcbr.client.retrieval.batches import Batch, Extent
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

log = logging.getLogger("pcbr.client")


class _RegionBatch(NamedTuple):
    """The blocks of one region, and their positions among those that were asked for."""

    positions: list[int]
    batch: Batch


class VerifiedBlocks:
    """Blocks that have passed, but are not yet trimmed."""

    def __init__(self, regions: Sequence[_RegionBatch]) -> None:
        self._regions = regions

    def take(self) -> list[bytes]:
        """The wanted bytes of each span, in the order in which they were asked for. Only once."""
        by_position: dict[int, bytes] = {}
        for positions, batch in self._regions:
            by_position.update(zip(positions, batch.take(), strict=True))
        return [by_position[position] for position in range(len(by_position))]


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
        self._has_warned_of_regions = False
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
    ) -> VerifiedBlocks:
        """Retrieve spans of one block length, in one round trip and with one verdict.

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
        # Regions never apply here. A name page's region would show some bits of the name's hash.
        name_table = Extent.whole(NAMES, tree.base)
        planner = Planner(self.latest_group, choices)
        size = planner.batch_size(name_table, 1)
        numbers_by_batch = [numbers[first : first + size] for first in range(0, len(numbers), size)]
        cost = 0
        for batch_numbers in numbers_by_batch:
            cost += planner.cost(name_table, 1, len(batch_numbers))
            cost += planner.proof_cost(tree, name_table, 1, len(batch_numbers))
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
    ) -> VerifiedBlocks:
        """Make one try at blocks of messages, checked by proof pages or else by the digests."""
        self.latest_group = group
        planner = Planner(group, choices)
        self._warn_if_regions_are_lacking(planner)
        by_region = planner.group_by_region(self.manifest.geometry, spans)
        summary = self._summary_for_proofs(planner, by_region, spans[0].block_length)

        regions = []
        chains = []  # for each region, its batch and then the batches of its proof pages
        for extent, positions in by_region.items():
            region_spans = [spans[position] for position in positions]
            batch = planner.batch(extent, region_spans, file)
            proof = []
            if summary:
                proof = planner.proof_batches(summary.trees[MESSAGES], extent, region_spans)
            regions.append(_RegionBatch(positions, batch))
            chains.append([batch, *proof])

        if summary:
            top_digests = summary.tops[MESSAGES]
            pending_tables = self.tables.request()
        else:
            top_digests = None
            pending_tables = self.tables.request("digests")
        self._send_and_verify(group, chains, top_digests, pending_tables, progress)
        for region in regions:
            self._meter.verified(region.batch.scheme, region.batch.block_bytes)
        return VerifiedBlocks(regions)

    def _warn_if_regions_are_lacking(self, planner: Planner) -> None:
        are_lacking = planner.choices.region_bytes is not None and planner.region_bytes is None
        if are_lacking and not self._has_warned_of_regions:
            self._has_warned_of_regions = True
            log.warning("a server is too old for regions, so every read covers the whole dataset")

    def _summary_for_proofs(
        self, planner: Planner, by_region: dict[Extent, list[int]], block_length: int
    ) -> Summary | None:
        """The summary if proof pages check these blocks, or None if the whole digests do.

        Where either could, the pages' cost goes to `Tables.spend`, which decides.
        """
        summary = self.summary
        if not summary or not self._serves_pages(planner.group) or self.tables.is_whole("digests"):
            return None
        cost = sum(
            planner.proof_cost(summary.trees[MESSAGES], extent, block_length, len(positions))
            for extent, positions in by_region.items()
        )
        return summary if self.tables.spend("digests", cost) else None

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
        name_table = Extent.whole(NAMES, tree.base)
        batch = planner.batch(name_table, spans)
        chain = [batch, *planner.proof_batches(tree, name_table, spans)]
        self._send_and_verify(group, [chain], summary.tops[NAMES], self.tables.request(), progress)
        return batch.take()

    def _serves_pages(self, group: ServerGroup) -> bool:
        """Whether all of the group serve the proof pages and name pages of the trusted summary."""
        if self.summary is None:
            return False
        return reported_summaries(group, self.manifest.id) == {self.summary.stored}

    def _send_and_verify(
        self,
        group: ServerGroup,
        chains: list[list[Batch]],
        top_digests: bytes | None,
        pending_tables: PendingTables,
        progress: Progress,
    ) -> None:
        """Make one round trip, and give one verdict on all its batches.

        A chain is a batch, followed by the batches of proof pages above it.
        Without `top_digests`, the check uses the whole digests, which must be in `pending_tables`.
        Those tables may download while the answers do.
        """
        if not self._serves_pages(group):
            # A read by name has to wait for the index. So all reads do, or it would stand out.
            wait_for(pending_tables)
            self.tables.prepare_for_names()
        batches = [batch for chain in chains for batch in chain]
        with progress.attempt() as attempt:
            RoundTrip(group, self.manifest.id, self._meter, attempt).run(*batches)
            whole_tables = wait_for(pending_tables)
            trusted = top_digests or whole_tables["digests"]
            verdicts = [all_pass(chain, trusted) for chain in chains]  # all, even after a failure
            if not all(verdicts):
                raise VerificationError(
                    "the answers do not match the dataset's digests, so one of "
                    f"{', '.join(group.descriptions)} is faulty or lying; ask their operators to "
                    "run `pcbr verify`"
                )
