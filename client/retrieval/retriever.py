"""Retrievals from one version of a dataset."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from itertools import islice

from pcbr.client.network import forks
from pcbr.client.network.server_group import ServerGroup
from pcbr.client.network.server_pool import ServerPool
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.lots import Lot
from pcbr.client.retrieval.planning import Planner, verdict
from pcbr.client.retrieval.round_trip import RoundTrip
from pcbr.client.retrieval.tables import Pending, Tables, arrived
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
    """The pinned version, or the newest that the servers share. Safe to share between threads."""

    def __init__(self, pool: ServerPool, meter: Meter, scheme: str, pin: Pin | None) -> None:
        self._pool, self._meter, self._scheme = pool, meter, scheme
        self.manifest, group = pool.agree(pin.id if pin else None)
        self.geometry, self._planner = self.manifest.geometry, Planner(group, scheme)
        self.summary = _trusted_summary(self.manifest, group, pin)
        self.tables = Tables(pool, meter, self.manifest, self._has_pages(group))
        if scheme == "keys" and not group.has(wire.KEYS):
            log.warning("a server is too old for the scheme keys, so compact takes its place")

    def long_id(self) -> str:
        if self.summary:
            return self.summary.long_id
        derived = derive(self.manifest, self.tables.get("digests"), self.tables.index)
        return derived.summary.long_id if derived else self.manifest.id

    def fetch(self, spans: Sequence[Span], progress: Progress = UNWATCHED) -> list[bytes]:
        """One batch of spans, all of one block length, in memory."""
        return self.fill(spans, progress).take()

    def fetch_many(self, spans: Iterable[Span], progress: Progress = UNWATCHED) -> Iterator[bytes]:
        """Spans of one block length. Batches have threads, so no stream waits for the consumer."""
        remaining = iter(spans)
        running: deque[Future[list[bytes]]] = deque()
        for first in remaining:
            size = self._planner.batch_size(MESSAGES, self.geometry, first.block_length)
            batch = [first, *islice(remaining, size - 1)]
            done = running.popleft().result() if len(running) == _BATCHES_IN_FLIGHT else []
            fetch = partial(copy_context().run, self.fetch, batch, progress)
            running.append(forks.spawn(fetch, "pcbr-batch"))
            yield from done
        while running:
            yield from running.popleft().result()

    def fill(self, spans: Sequence[Span], progress: Progress, file: FileBlock | None = None) -> Lot:
        """A lot that has passed verification. The block of a single span may go to a file."""

        def attempt(group: ServerGroup) -> Lot:
            self._planner = planner = Planner(group, self._scheme)
            lots, top = [planner.lot(MESSAGES, self.geometry, spans, file)], None
            if self.summary and self._has_pages(group) and not self.tables.is_whole("digests"):
                tree = self.summary.trees[MESSAGES]
                _, *costs = planner.costs(tree, spans[0].block_length, len(spans))
                if self.tables.spend("digests", sum(costs)):
                    lots, top = lots + planner.proof(tree, spans), self.summary.tops[MESSAGES]
            pending = self.tables.request() if top else self.tables.request("digests")
            self._run(group, lots, top, pending, progress)
            self._meter.verified(lots[0].scheme, lots[0].block_bytes)
            return lots[0]

        return self._pool.run(self.manifest.id, attempt)

    def pages_of_names(self, numbers: Sequence[int]) -> list[bytes] | None:
        """Verified pages of the table of names, or None if the index is the better way."""

        def attempt(spans: list[Span], group: ServerGroup) -> list[bytes] | None:
            if not self._has_pages(group):
                return None
            planner = Planner(group, self._scheme)
            lots = [planner.lot(NAMES, tree.base, spans), *planner.proof(tree, spans)]
            self._run(group, lots, top, self.tables.request(), UNWATCHED)
            return lots[0].take()

        if not self.summary:
            return None
        tree, top = self.summary.trees[NAMES], self.summary.tops[NAMES]
        size = self._planner.batch_size(NAMES, tree.base, 1)
        batches = [numbers[first : first + size] for first in range(0, len(numbers), size)]
        cost = sum(sum(self._planner.costs(tree, 1, len(batch))) for batch in batches)
        if not self.tables.spend("index", cost):
            return None
        pages: list[bytes] = []
        for batch in batches:
            spans = [tree.base.block(number, 1) for number in batch]
            if (some := self._pool.run(self.manifest.id, partial(attempt, spans))) is None:
                return None
            pages += some
        return pages

    def _has_pages(self, group: ServerGroup) -> bool:
        reported = _summaries(group, self.manifest.id)
        return self.summary is not None and reported == {self.summary.stored}

    def _run(
        self,
        group: ServerGroup,
        lots: list[Lot],
        top: bytes | None,
        tables: Pending,
        progress: Progress,
    ) -> None:
        """One round trip, and its one verdict. Tables may come beside the answers."""
        if not self._has_pages(group):  # a read by name has to wait, and must not stand out
            arrived(tables)
            self.tables.prepare_for_names()
        with progress.attempt() as watched:
            RoundTrip(group, self.manifest.id, self._meter, watched).run(*lots)
            whole = arrived(tables)
            if not verdict(lots, top or whole["digests"]):
                raise VerificationError(
                    "the answers do not match the dataset's digests, so one of "
                    f"{', '.join(group.descriptions)} is faulty or lying; ask their operators to "
                    "run `pcbr verify`"
                )


def _summaries(group: ServerGroup, dataset_id: str) -> set[bytes]:
    """An older server's is empty."""
    return {each.summaries.get(dataset_id, b"") for each in group.descriptions.values()}


def _trusted_summary(manifest: Manifest, group: ServerGroup, pin: Pin | None) -> Summary | None:
    """With no pin, that of all servers. With a long id, its own. With a short one, none."""
    reported = _summaries(group, manifest.id)
    if pin and pin.summary_sha256:
        if any(reported) and not any(map(pin.admits, reported)):
            raise DatasetError(
                "the servers have a summary that does not match the long id; check the pinned id"
            )
        reported = set(filter(pin.admits, reported))
    elif pin:
        return None
    if len(reported) == 1:
        with suppress(MalformedError):
            return Summary.parse(reported.pop(), manifest)
    return None
