"""The channels to a set of servers, after the checks that need no network."""

import weakref
from collections.abc import Iterable, Sequence
from math import isfinite

from pcbr.client.replica import Replica
from pcbr.client.watchdog import Watchdog
from pcbr.core.errors import UsageError
from pcbr.core.geometry import check_server_count
from pcbr.core.manifest import parse_dataset_id
from pcbr.core.schemes import check_scheme_name
from pcbr.core.text import Address

DEFAULT_TIMEOUT = 60.0


class Connection:
    def __init__(
        self,
        servers: Iterable[str],
        scheme: str = "auto",
        dataset: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        if isinstance(servers, str):
            raise UsageError("give the servers as a list, like ['host-a:7001', 'host-b:7001']")
        addresses = [Address.parse(server) for server in servers]
        check_server_count(len(addresses))
        check_scheme_name(scheme)
        if len(set(addresses)) < len(addresses):
            raise UsageError(
                "one server is given twice, and would learn what you read; give servers of "
                "independent operators"
            )
        if not (isfinite(timeout) and timeout > 0):
            raise UsageError("the timeout must be a positive number of seconds")
        self.scheme, self.timeout = scheme, timeout
        self.pinned = None if dataset is None else parse_dataset_id(dataset)
        watchdog = Watchdog(timeout)
        self.replicas = [Replica(address, watchdog) for address in addresses]
        self.close = weakref.finalize(self, _close, self.replicas, watchdog)


def _close(replicas: Sequence[Replica], watchdog: Watchdog) -> None:
    watchdog.close()
    for replica in replicas:
        replica.close()
