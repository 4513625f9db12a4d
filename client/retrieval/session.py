"""Retrievals from one version of a dataset: what `Client` and the commands are built on."""

import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from hashlib import sha256
from itertools import groupby, islice
from pathlib import Path
from tempfile import TemporaryFile

from pcbr.client.network.connection import Connection
from pcbr.client.network.roster import Roster, Team
from pcbr.client.retrieval.blocks import Block, FileBlock, MemoryBlock
from pcbr.client.retrieval.cache import cached
from pcbr.client.retrieval.exchange import Exchange, Observer
from pcbr.core.errors import DatasetError, MalformedError
from pcbr.core.formats.index import Index, name_to_bytes
from pcbr.core.formats.manifest import Table, TableName
from pcbr.core.geometry import Span
from pcbr.core.schemes.choice import choose_scheme

BATCH_RETRIEVALS = 256  # what a server answers in one pass
BATCH_BYTES = 64 << 20
_BATCHES_IN_FLIGHT = 2

_UNOBSERVED = Observer()


class Session:
    """Asks the servers what they hold and settles on a version. Safe to share between threads."""

    def __init__(self, connection: Connection) -> None:
        # Dropping a server would weaken what `shares` promises about collusion.
        fewest = len(connection.replicas) if connection.scheme == "shares" else 2
        self.connection = connection
        self.roster = Roster(connection.replicas, fewest, connection.timeout)
        self.manifest = self.roster.agree(connection.pinned)
        self.geometry = self.manifest.geometry
        self._tables: dict[TableName, memoryview] = {}
        self._tables_lock = threading.Lock()

    @cached_property
    def index(self) -> Index:
        try:
            return Index(self._table("index"), self.geometry.data_bytes)
        except MalformedError as error:
            raise DatasetError(f"the dataset is not valid: {error}; tell its publisher") from None

    def file_tag(self, name: str) -> str:
        """Changes whenever the file of that name might have."""
        return sha256(self.manifest.id.encode() + name_to_bytes(name)).hexdigest()[:32]

    def fetch(self, spans: Sequence[Span], observer: Observer = _UNOBSERVED) -> list[bytes]:
        """One batch of spans, all of one block length, in memory."""
        blocks = [MemoryBlock(span.block_length, self.geometry.message_bytes) for span in spans]
        self._exchange(spans, blocks, observer)
        return [block.take(span) for block, span in zip(blocks, spans, strict=True)]

    def fetch_many(
        self, spans: Iterable[Span], observer: Observer = _UNOBSERVED
    ) -> Iterator[bytes]:
        """Spans of one block length. Batches have threads, so no stream waits for the consumer."""
        remaining = iter(spans)
        running: deque[Future[list[bytes]]] = deque()
        pool = ThreadPoolExecutor(_BATCHES_IN_FLIGHT, "pcbr-batch")
        try:
            for first in remaining:
                fitting = BATCH_BYTES // (first.block_length * self.geometry.message_bytes)
                batch = [first, *islice(remaining, max(1, min(BATCH_RETRIEVALS, fitting)) - 1)]
                running.append(pool.submit(self.fetch, batch, observer))
                if len(running) > _BATCHES_IN_FLIGHT:
                    yield from running.popleft().result()
            while running:
                yield from running.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def stream(
        self, spans: Iterable[Span], scratch: Path | None, observer: Observer = _UNOBSERVED
    ) -> Iterator[bytes]:
        """Spans of any size, in pieces. Large ones wait in a nameless file in `scratch`."""
        for block_length, alike in groupby(spans, lambda span: span.block_length):
            if block_length * self.geometry.message_bytes <= BATCH_BYTES:
                yield from self.fetch_many(alike, observer)
                continue
            for span in alike:
                with TemporaryFile(dir=scratch) as file:
                    block = FileBlock(file, self.geometry.message_bytes)
                    self._exchange([span], [block], observer)
                    yield from block.pieces(span)

    def _exchange(self, spans: Sequence[Span], blocks: Sequence[Block], observer: Observer) -> None:
        def attempt(team: Team) -> None:
            scheme = choose_scheme(name, len(team), self.geometry, spans[0].block_length)
            exchange = Exchange(team, self.manifest.id, digests, scheme, observer)
            exchange.run([span.start for span in spans], blocks)

        name, digests = self.connection.scheme, self._table("digests")
        self.roster.run(self.manifest.id, attempt)
        observer.verified(len(spans))

    def _table(self, name: TableName) -> memoryview:
        """Both are fetched together, so that no server learns whether names are being used."""
        with self._tables_lock:
            for table in self.manifest.digests, self.manifest.index:
                if table.name not in self._tables:
                    self._tables[table.name] = cached(table, self._download)
            return self._tables[name]

    def _download(self, table: Table) -> memoryview:
        return self.roster.run(
            self.manifest.id, lambda team: team[0].table(self.manifest.id, table)
        )
