"""The channels to a set of servers, after the checks that need no network."""

import weakref
from collections.abc import Iterable, Sequence
from math import inf

from pcbr.client.network.replica import Replica
from pcbr.client.network.servers import Server, read_trust
from pcbr.client.network.watchdog import Watchdog
from pcbr.core.errors import UsageError
from pcbr.core.formats.manifest import parse_dataset_id
from pcbr.core.geometry import check_server_count
from pcbr.core.schemes.choice import check_scheme_name
from pcbr.core.text import Address

DEFAULT_TIMEOUT = 60.0


class Connection:
    def __init__(
        self,
        servers: Iterable[str | Server],
        scheme: str = "auto",
        dataset: str | None = None,
        insecure: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        if isinstance(servers, str | Server):
            raise UsageError("give the servers as a list, like ['host-a:7001', 'host-b:7001']")
        listed = [each if isinstance(each, Server) else Server(each) for each in servers]
        _check_servers(listed, insecure)
        check_scheme_name(scheme)
        if not (isinstance(timeout, int | float) and 0 < timeout < inf):
            raise UsageError("the timeout must be a positive number of seconds")
        self.scheme, self.timeout = scheme, timeout
        self.pinned = None if dataset is None else parse_dataset_id(dataset)
        watchdog = Watchdog(timeout)
        self.replicas = [Replica(server, watchdog) for server in listed]
        self.close = weakref.finalize(self, _close, self.replicas, watchdog)


def _check_servers(servers: Sequence[Server], insecure: bool) -> None:
    addresses = [Address.parse(server.address) for server in servers]
    check_server_count(len(servers))
    pins = []
    for server, address in zip(servers, addresses, strict=True):
        if trust := read_trust(server):
            pins += [trust.roots] if server.pin else []
        elif not address.is_loopback and insecure is not True:
            raise UsageError(
                f"{address} is not loopback, and an eavesdropper on two plaintext links learns the "
                "block; use TLS (--tls, --ca or --pin), or allow plaintext with --insecure"
            )
    if len(set(addresses)) < len(addresses) or len(set(pins)) < len(pins):
        raise UsageError(
            "one server or pinned certificate is given twice, and its operator would learn what "
            "you read; give servers of independent operators"
        )


def _close(replicas: Sequence[Replica], watchdog: Watchdog) -> None:
    watchdog.close()
    for replica in replicas:
        replica.close()
