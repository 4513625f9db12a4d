"""Retrievals from one version of a dataset, in any number: alone, joined, or in batches."""

import logging
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from concurrent.futures import Future
from contextlib import closing
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from itertools import chain, islice

from pcbr.client.network import forks
from pcbr.client.network.server_pool import ServerPool
from pcbr.client.retrieval.batches import Extent
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.joining import Joiner
from pcbr.client.retrieval.planning import Choices, Planner
from pcbr.client.retrieval.sender import BatchSender
from pcbr.client.retrieval.traffic import UNWATCHED, Meter, Progress, wait_in_scope
from pcbr.core.errors import UsageError
from pcbr.core.formats import wire
from pcbr.core.formats.manifest import Pin
from pcbr.core.formats.summary import derive
from pcbr.core.formats.tree import MESSAGES
from pcbr.core.geometry import Span
from pcbr.core.schemes.choice import BATCH_BYTES

_BATCHES_IN_FLIGHT = 2
# In one batch. Making the queries for more would keep the first reader waiting.
_MAX_JOINED_BLOCKS = 4096
_LEAST_SAVING_BYTES = 1 << 20  # less is not worth a temporary file of the whole dataset

# Every scheme hides a block of all messages equally well, and `auto` takes the cheapest.
_FOR_THE_WHOLE_DATASET = Choices("auto")

log = logging.getLogger("pcbr.client")


class Retriever:
    """Makes the retrievals from one version of a dataset. Threads may share it.

    Attributes:
        region_bytes: the region size that the caller asked for, or None.
        summary: what proof pages are checked against, or None if the whole tables must be used.
        tables: the digests and the index, which are downloaded when they are first needed.
    """

    def __init__(self, pool: ServerPool, meter: Meter, choices: Choices, pin: Pin | None) -> None:
        self._sender = BatchSender(pool, meter, pin)
        self._choices = choices
        self.region_bytes = choices.region_bytes
        self._block_joiner = Joiner[Span, bytes]()
        self._name_joiner = Joiner[int, bytes]()
        self.manifest = self._sender.manifest
        self.geometry = self.manifest.geometry
        self.summary = self._sender.summary
        self.tables = self._sender.tables
        if choices.scheme_name == "keys" and not self._sender.latest_group.has(wire.KEYS):
            log.warning("a server is too old for the scheme keys, so compact takes its place")

    @property
    def region_in_effect(self) -> int | None:
        """`region_bytes`, or None if a server of the latest try is too old for regions."""
        return Planner(self._sender.latest_group, self._choices).region_bytes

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

    def fetch(self, span: Span) -> bytes:
        """The wanted bytes of one span. It shares a batch with reads that arrive with it."""
        if self._joinable_blocks(span) < 2:
            return self._fetch_batch([span], self._choices, UNWATCHED)[0]
        return wait_in_scope(self.submit([span]))[0]

    def submit(self, spans: Sequence[Span]) -> Future[list[bytes]]:
        """Start to retrieve spans of one block length, joined with the reads that arrive with them.

        Cancel the future to stop.
        """
        return self._block_joiner.submit(
            self._fetch_joined,
            spans,
            kind=spans[0].block_length,
            capacity=self._joinable_blocks(spans[0]),
        )

    def name_pages(self, numbers: Sequence[int]) -> list[bytes] | None:
        """Verified name pages, or None if the index must be used. Look-ups are joined too."""
        joined = self._name_joiner.submit(
            self._look_up_joined, numbers, kind="names", capacity=_MAX_JOINED_BLOCKS
        )
        return wait_in_scope(joined) or None

    def fetch_many(
        self, spans: Iterable[Span], progress: Progress = UNWATCHED, count: int | None = None
    ) -> Iterator[bytes]:
        """Retrieve any number of spans of one block length, and yield the wanted bytes of each.

        Give their `count` if it is known and `spans` has no length.
        """
        if isinstance(spans, Sized):
            count = len(spans)
        return self._fetch_in_batches(iter(spans), count, self._choices, progress)

    def fetch_to_file(self, span: Span, file: FileBlock, progress: Progress) -> None:
        """Retrieve and verify one block of any size."""
        self._sender.blocks([span], self._choices, progress, file)

    def fetch_everything(self, file: FileBlock, progress: Progress) -> None:
        """Retrieve and verify all messages, as one block."""
        everything = self.geometry.block(0, self.geometry.messages)
        progress.set_remaining(everything.block_length * self.geometry.message_bytes)
        self._sender.blocks([everything], _FOR_THE_WHOLE_DATASET, progress, file)

    def everything_is_cheaper(self, block_counts: Mapping[int, int]) -> bool:
        """Whether all messages cost clearly less than so many blocks of each length.

        Only public sizes go into this, so taking everything shows the servers nothing.
        """
        return self._everything_is_cheaper(block_counts, self._choices)

    def _everything_is_cheaper(self, block_counts: Mapping[int, int], choices: Choices) -> bool:
        group = self._sender.latest_group
        descriptions = group.descriptions.values()
        a_server_needs_regions = any(each.max_extent_messages for each in descriptions)
        if choices.region_bytes is not None or a_server_needs_regions:
            return False
        everything = Extent.whole(MESSAGES, self.geometry)
        planner = Planner(group, choices)
        cost = 0
        for block_length, count in block_counts.items():
            cost += planner.cost_in_batches(everything, block_length, count)
        if cost < self.geometry.data_bytes + _LEAST_SAVING_BYTES:
            return False
        planner = Planner(group, _FOR_THE_WHOLE_DATASET)
        cost_of_everything = planner.cost(everything, self.geometry.messages, 1)
        return cost >= cost_of_everything + _LEAST_SAVING_BYTES

    def _joinable_blocks(self, span: Span) -> int:
        """How many blocks as long as this one may be joined in one batch."""
        block_bytes = span.block_length * self.geometry.message_bytes
        return min(_MAX_JOINED_BLOCKS, BATCH_BYTES // block_bytes)

    def _choices_for(self, read_count: int) -> Choices:
        """The choices for a batch that joins so many reads.

        Under `shares`, a user avoids buckets by making single reads. So joining those adds none.
        """
        if read_count > 1 and self._choices.scheme_name == "shares":
            return replace(self._choices, allows_buckets=False)
        return self._choices

    def _fetch_joined(self, spans: list[Span], read_count: int, progress: Progress) -> list[bytes]:
        choices = self._choices_for(read_count)
        if len(spans) == 1:
            return self._fetch_batch(spans, choices, progress)
        return list(self._fetch_in_batches(iter(spans), len(spans), choices, progress))

    def _look_up_joined(
        self, numbers: list[int], read_count: int, progress: Progress
    ) -> list[bytes]:
        """The name pages, or an empty list if the index must be used."""
        return self._sender.name_pages(numbers, self._choices_for(read_count), progress) or []

    def _fetch_batch(
        self, spans: Sequence[Span], choices: Choices, progress: Progress
    ) -> list[bytes]:
        return self._sender.blocks(spans, choices, progress).take()

    def _fetch_in_batches(
        self, spans: Iterator[Span], count: int | None, choices: Choices, progress: Progress
    ) -> Iterator[bytes]:
        """Cut the spans into batches, retrieve those, and yield the wanted bytes of each span.

        Each batch runs on a thread of its own, so that no server waits for the consumer.

        If `count` blocks would cost more than the whole dataset, that is retrieved instead.
        Without a `count`, this happens once the blocks that were seen so far would cost more.
        """
        running: deque[Future[list[bytes]]] = deque()
        seen = 0
        for first in spans:
            planner = Planner(self._sender.latest_group, choices)
            extent = planner.widest_extent(self.geometry, first.block_length)
            size = planner.batch_size(extent, first.block_length)
            batch = [first, *islice(spans, size - 1)]
            seen += len(batch)
            block_counts = {first.block_length: count or seen}
            file = self._file_for_everything(block_counts, choices)
            if file:
                with closing(file):
                    yield from _results_of(running)
                    self.fetch_everything(file, progress)
                    yield from map(file.cut, chain(batch, spans))
                return
            finished = []
            if len(running) == _BATCHES_IN_FLIGHT:
                finished = running.popleft().result()
            # The copied context lets the caller's `SCOPE` cancel the work on the new thread.
            fetch = partial(copy_context().run, self._fetch_batch, batch, choices, progress)
            running.append(forks.spawn(fetch, "pcbr-batch"))
            yield from finished
        yield from _results_of(running)

    def _file_for_everything(
        self, block_counts: Mapping[int, int], choices: Choices
    ) -> FileBlock | None:
        """A temporary file for all messages, if they are the cheaper way and the disk has room."""
        if not self._everything_is_cheaper(block_counts, choices):
            return None
        try:
            return FileBlock(self.geometry.messages, self.geometry.message_bytes, None)
        except UsageError:
            return None


def _results_of(running: deque[Future[list[bytes]]]) -> Iterator[bytes]:
    while running:
        yield from running.popleft().result()
