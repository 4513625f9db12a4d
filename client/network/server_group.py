"""The servers of one try."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pcbr.client.network.replica import Replica, ServerReport
from pcbr.client.network.stream import Stream
from pcbr.core.formats import wire
from pcbr.core.formats.manifest import Table

Members = tuple[Replica, ...]


class RequestLimit(NamedTuple):
    """The largest request that all servers of a group accept, and the server that sets it."""

    size: int
    server: str


class ServerGroup:
    """The replicas of one try. Every query leaves through a group.

    `current_reports` gives the members' reports from a comparison that still holds. It is called
    before every call, so that nothing is sent on a connection that has not been compared.
    """

    def __init__(
        self, members: Members, current_reports: Callable[[Members], Mapping[Replica, ServerReport]]
    ) -> None:
        self.members = members
        self._current_reports = current_reports
        reports = current_reports(members)
        self.descriptions = {replica.name: reports[replica].description for replica in members}

    def __len__(self) -> int:
        return len(self.members)

    def retrieve(self, requests: Iterable[bytes], answer_sizes: Sequence[int]) -> Iterator[Stream]:
        """Send each member its request, and yield the stream of its answers."""
        reports = self._current_reports(self.members)
        for replica, request in zip(self.members, requests, strict=True):
            yield replica.retrieve(reports[replica].connection, request, answer_sizes)

    def table(self, dataset_id: str, table: Table) -> memoryview:
        """Download the digests or the index from the first member."""
        reports = self._current_reports(self.members)
        first = self.members[0]
        return first.table(reports[first].connection, dataset_id, table)

    @property
    def max_queries(self) -> int:
        """The most queries that every member accepts in one call."""
        limits = [description.max_queries for description in self.descriptions.values()]
        return min(wire.MAX_QUERIES, *limits)

    @property
    def request_limit(self) -> RequestLimit:
        tightest = min(
            RequestLimit(description.max_request_bytes, name)
            for name, description in self.descriptions.items()
        )
        return RequestLimit(min(tightest.size, wire.MAX_REQUEST_BYTES), tightest.server)

    def has(self, feature: int) -> bool:
        """Whether every member supports this feature of the protocol."""
        return all(feature in description.features for description in self.descriptions.values())
