"""A version's digests and index, whole, and when they are better than pages.

That follows from public counts alone. No look-up's result ever starts a download.
"""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cached_property, partial

from pcbr.client.network import forks
from pcbr.client.network.server_pool import ServerPool
from pcbr.client.retrieval.cache import cached, is_cached
from pcbr.client.retrieval.traffic import Meter
from pcbr.core.errors import DatasetError, MalformedError
from pcbr.core.formats import spelling
from pcbr.core.formats.index import Index
from pcbr.core.formats.manifest import Manifest, Table, TableName
from pcbr.core.formats.spelling import Kind, Match
from pcbr.core.formats.summary import count_by_power

SMALL_BYTES = 16 << 10  # about what the pages of one read or one look-up cost
_CACHED_BYTES = 16 << 20  # a larger copy takes longer to read and check than pages take to come

Pending = dict[TableName, Future[memoryview]]


class Tables:
    """Without pages both come together, so that no server learns whether names are being used."""

    def __init__(self, pool: ServerPool, meter: Meter, manifest: Manifest, paged: bool) -> None:
        self._pool, self._meter, self._manifest = pool, meter, manifest
        self._tables = {table.name: table for table in (manifest.digests, manifest.index)}
        self._always = {
            name for name, table in self._tables.items() if not paged or table.size <= SMALL_BYTES
        }
        self._whole = self._always | {
            name
            for name, table in self._tables.items()
            if table.size <= _CACHED_BYTES and is_cached(table)
        }
        self._spent: Counter[TableName] = Counter()
        self._futures: Pending = {}
        self._is_prepared = False
        self._lock = forks.lock()

    def is_whole(self, name: TableName) -> bool:
        return name in self._whole

    def spend(self, name: TableName, size: int) -> bool:
        """Whether pages of that size may stand in for a table. They may until they cost as much."""
        with self._lock:
            self._spent[name] += size
            if self._spent[name] >= self._tables[name].size:
                self._whole.add(name)
            return name not in self._whole

    def request(self, *names: TableName) -> Pending:
        """Start on those and on the ones that always come, unless they are here or under way."""
        with self._lock:
            self._whole.update(names)
            for name in (wanted := sorted(self._always.union(names))):
                future = self._futures.get(name)
                if not future or (future.done() and future.exception()):
                    fetch = partial(cached, self._tables[name], self._download)
                    self._futures[name] = forks.spawn(fetch, "pcbr-table")
            return {name: self._futures[name] for name in wanted}

    def get(self, name: TableName) -> memoryview:
        return arrived(self.request(name))[name]

    @cached_property
    def index(self) -> Index:
        try:
            return Index(self.get("index"), self._manifest.geometry.data_bytes)
        except MalformedError as error:
            raise DatasetError(f"the dataset is not valid: {error}; tell its publisher") from None

    @property
    def index_if_parsed(self) -> Index | None:
        return self.index if "index" in vars(self) else None

    @cached_property
    def find_in_index(self) -> Callable[[bytes, Kind], Match]:
        return spelling.in_index(self.index)

    @cached_property
    def files_by_power(self) -> list[int]:
        """For each power of two, how many files round up to it."""
        return count_by_power(self.index)

    def prepare_for_names(self) -> None:
        """Do all the work on the index that a read by name needs. Only the first call takes time.

        A read without a name does it too, or the delay before its query would tell them apart.
        """
        if not self._is_prepared:
            with suppress(DatasetError):  # a bad index stops only the reads that need it
                _ = self.find_in_index, self.files_by_power
            self._is_prepared = True

    def _download(self, table: Table) -> memoryview:
        dataset_id = self._manifest.id
        content = self._pool.run(dataset_id, lambda group: group.table(dataset_id, table))
        self._meter.add(table_bytes=len(content))
        return content


def arrived(pending: Pending) -> dict[TableName, memoryview]:
    return {name: future.result() for name, future in pending.items()}
