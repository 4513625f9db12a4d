"""The whole tables of a version (its digests and its index), and when they are used.

Proof pages can take the place of the digests, and name pages that of the index. Which is used
follows from public counts alone. The result of a look-up never starts a download.
"""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import cached_property, partial

from pcbr.client.network import forks
from pcbr.client.network.server_pool import ServerPool
from pcbr.client.retrieval.cache import is_cached, read_or_download
from pcbr.client.retrieval.traffic import Meter
from pcbr.core.errors import DatasetError, MalformedError
from pcbr.core.formats import spelling
from pcbr.core.formats.index import Index
from pcbr.core.formats.manifest import Manifest, Table, TableName
from pcbr.core.formats.spelling import Kind, Match
from pcbr.core.formats.summary import count_by_power

# A table of up to this size always comes whole. One read or one look-up costs as much in pages.
SMALL_BYTES = 16 << 10
# A larger copy in the cache takes longer to read and check than pages take to come.
_MAX_CACHED_BYTES = 16 << 20

PendingTables = dict[TableName, Future[memoryview]]


class Tables:
    """Loads the digests and the index of one version, and decides when to use them whole.

    `has_pages` says whether the servers offer proof pages and name pages. If not, both tables
    always come together, so that no server learns whether names are being used.
    """

    def __init__(self, pool: ServerPool, meter: Meter, manifest: Manifest, has_pages: bool) -> None:
        self._pool = pool
        self._meter = meter
        self._manifest = manifest
        self._tables = {table.name: table for table in (manifest.digests, manifest.index)}
        self._always_loaded: set[TableName] = set()  # whatever a request names
        self._used_whole: set[TableName] = set()
        for name, table in self._tables.items():
            if not has_pages or table.size <= SMALL_BYTES:
                self._always_loaded.add(name)
                self._used_whole.add(name)
            elif table.size <= _MAX_CACHED_BYTES and is_cached(table):
                self._used_whole.add(name)
        self._spent_on_pages: Counter[TableName] = Counter()
        self._loads: PendingTables = {}
        self._is_prepared = False
        self._lock = forks.lock()

    def is_whole(self, name: TableName) -> bool:
        """Whether this table is used whole, rather than through pages. It may not be loaded yet."""
        return name in self._used_whole

    def spend(self, name: TableName, size: int) -> bool:
        """Count `size` bytes of pages against a table, and say whether those pages may be used.

        They may until all of them together would cost as much as the whole table.
        """
        with self._lock:
            self._spent_on_pages[name] += size
            if self._spent_on_pages[name] >= self._tables[name].size:
                self._used_whole.add(name)
            return name not in self._used_whole

    def request(self, *names: TableName) -> PendingTables:
        """Start to load these tables and those that always come, and return their futures.

        A table that is loaded or on its way is not loaded again. One whose load failed is.
        """
        with self._lock:
            self._used_whole.update(names)
            wanted = sorted(self._always_loaded.union(names))
            for name in wanted:
                future = self._loads.get(name)
                if future is None or _has_failed(future):
                    load = partial(read_or_download, self._tables[name], self._download)
                    self._loads[name] = forks.spawn(load, "pcbr-table")
            return {name: self._loads[name] for name in wanted}

    def get(self, name: TableName) -> memoryview:
        """The checked content of a table. This waits until it has been loaded."""
        return wait_for(self.request(name))[name]

    @cached_property
    def index(self) -> Index:
        try:
            return Index(self.get("index"), self._manifest.geometry.data_bytes)
        except MalformedError as error:
            raise DatasetError(f"the dataset is not valid: {error}; tell its publisher") from None

    @property
    def index_if_parsed(self) -> Index | None:
        """The index if it is at hand already. This never starts a download."""
        if "index" in vars(self):  # That is where `cached_property` keeps its value.
            return self.index
        return None

    @cached_property
    def find_in_index(self) -> Callable[[bytes, Kind], Match]:
        """A function that looks up a name in the index, under any spelling that is accepted."""
        return spelling.in_index(self.index)

    @cached_property
    def files_by_power(self) -> list[int]:
        """For each power of two, how many files have a size that rounds up to it."""
        return count_by_power(self.index)

    def prepare_for_names(self) -> None:
        """Do all the work on the index that a read by name needs. Only the first call takes time.

        A read without a name does it too, or the delay before its query would tell them apart.
        """
        if self._is_prepared:
            return
        with suppress(DatasetError):  # A bad index stops only the reads that need it.
            _ = self.find_in_index
            _ = self.files_by_power
        self._is_prepared = True

    def _download(self, table: Table) -> memoryview:
        dataset_id = self._manifest.id
        content = self._pool.run(dataset_id, lambda group: group.table(dataset_id, table))
        self._meter.add(table_bytes=len(content))
        return content


def wait_for(pending: PendingTables) -> dict[TableName, memoryview]:
    """Wait until all these tables have been loaded, and return their contents."""
    return {name: future.result() for name, future in pending.items()}


def _has_failed(future: Future[memoryview]) -> bool:
    return future.done() and future.exception() is not None
