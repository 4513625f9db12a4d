"""Asks a single server what it holds. That sends no query, so it needs no second server."""

from contextlib import closing
from typing import Any

from pcbr.client.network.replica import Replica
from pcbr.client.network.servers import check_plaintext_is_allowed, read_trust
from pcbr.client.network.watchdog import Watchdog
from pcbr.core.errors import MalformedError, ServerError
from pcbr.core.formats.manifest import Manifest, Pin
from pcbr.core.formats.summary import Summary
from pcbr.core.text import Address


def ask_one_server(settings: dict[str, Any]) -> tuple[str, Manifest, Summary]:
    """The server's name, and its newest or pinned dataset. `settings` are those of `Client`."""
    (server,) = settings["servers"]
    if read_trust(server) is None:
        check_plaintext_is_allowed(Address.parse(server.address), settings.get("insecure", False))
    pinned_id = settings.get("dataset")
    pin = None if pinned_id is None else Pin.parse(pinned_id)
    with (
        closing(Watchdog(settings.get("timeout", 60.0))) as watchdog,
        closing(Replica(server, watchdog)) as replica,
    ):
        report = next(filter(None, replica.describe()))  # it yields None until the report is in
    description = report.description
    for manifest in description.manifests:
        stored = description.summaries.get(manifest.id, b"")
        if pin and not (pin.id == manifest.id and pin.admits(stored)):
            continue
        if not stored:
            raise ServerError(replica.name, "gives no summary of its dataset; name a second server")
        try:
            return replica.name, manifest, Summary.parse(stored, manifest)
        except MalformedError as error:
            raise ServerError(replica.name, f"sent a malformed summary: {error}") from None
    raise ServerError(replica.name, "does not hold that dataset; check --dataset")
