"""A version's digests and index, whole."""

from concurrent.futures import Future
from functools import cached_property, partial

from pcbr.client.network import forks
from pcbr.client.network.roster import Roster
from pcbr.client.retrieval.cache import cached
from pcbr.client.retrieval.traffic import Meter
from pcbr.core.errors import DatasetError, MalformedError
from pcbr.core.formats.index import Index
from pcbr.core.formats.manifest import Manifest, Table, TableName


class Tables:
    """Both are fetched together, so that no server learns whether names are being used."""

    def __init__(self, roster: Roster, meter: Meter, manifest: Manifest) -> None:
        self._roster, self._meter, self._manifest = roster, meter, manifest
        self._futures: dict[TableName, Future[memoryview]] = {}
        self._lock = forks.lock()

    def request(self) -> dict[TableName, Future[memoryview]]:
        """Start on those that are neither here nor on their way."""
        with self._lock:
            for table in self._manifest.digests, self._manifest.index:
                future = self._futures.get(table.name)
                if not future or (future.done() and future.exception()):
                    fetch = partial(cached, table, self._download)
                    self._futures[table.name] = forks.spawn(fetch, "pcbr-table")
            return dict(self._futures)

    @staticmethod
    def result(futures: dict[TableName, Future[memoryview]], name: TableName) -> memoryview:
        return {key: future.result() for key, future in futures.items()}[name]

    @cached_property
    def index(self) -> Index:
        try:
            return Index(self.result(self.request(), "index"), self._manifest.geometry.data_bytes)
        except MalformedError as error:
            raise DatasetError(f"the dataset is not valid: {error}; tell its publisher") from None

    def _download(self, table: Table) -> memoryview:
        dataset_id = self._manifest.id
        content = self._roster.run(dataset_id, lambda team: team.table(dataset_id, table))
        self._meter.add(table_bytes=len(content))
        return content
