"""The servers of one try."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from pcbr.client.network.replica import Replica, Sighting
from pcbr.client.network.stream import Stream
from pcbr.core.formats import wire
from pcbr.core.formats.manifest import Table

Members = tuple[Replica, ...]


class ServerGroup:
    """`compared` gives its members' present connections, once they have been compared."""

    def __init__(
        self, members: Members, compared: Callable[[Members], Mapping[Replica, Sighting]]
    ) -> None:
        self.members, self._compared = members, compared
        seen = compared(members)
        self.descriptions = {each.name: seen[each].description for each in members}

    def __len__(self) -> int:
        return len(self.members)

    def retrieve(self, requests: Iterable[bytes], sizes: Sequence[int]) -> Iterator[Stream]:
        """Send each member its request."""
        seen = self._compared(self.members)
        for replica, request in zip(self.members, requests, strict=True):
            yield replica.retrieve(seen[replica].connection, request, sizes)

    def table(self, dataset_id: str, table: Table) -> memoryview:
        first = self.members[0]
        return first.table(self._compared(self.members)[first].connection, dataset_id, table)

    @property
    def max_queries(self) -> int:
        return min(wire.MAX_QUERIES, *(each.max_queries for each in self.descriptions.values()))

    @property
    def max_request(self) -> tuple[int, str]:
        """In bytes, and the server that sets it."""
        size, name = min((each.max_request_bytes, name) for name, each in self.descriptions.items())
        return min(size, wire.MAX_REQUEST_BYTES), name

    def has(self, feature: int) -> bool:
        return all(feature in each.features for each in self.descriptions.values())
