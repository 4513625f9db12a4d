"""Which summary a client trusts, given what it has pinned and what the servers report."""

from pcbr.client.network.server_group import ServerGroup
from pcbr.core.errors import DatasetError, MalformedError
from pcbr.core.formats.manifest import Manifest, Pin
from pcbr.core.formats.summary import Summary


def reported_summaries(group: ServerGroup, dataset_id: str) -> set[bytes]:
    """The different summaries that the servers report. An older server's counts as empty."""
    descriptions = group.descriptions.values()
    return {description.summaries.get(dataset_id, b"") for description in descriptions}


def trusted_summary(manifest: Manifest, group: ServerGroup, pin: Pin | None) -> Summary | None:
    """The summary that proofs are checked against, or None if the whole tables must be used."""
    reported = reported_summaries(group, manifest.id)
    if pin is None:
        # Like the id itself, a summary is trusted if all servers report it.
        candidates = reported
    elif pin.summary_sha256:
        # A long id holds the hash of its summary.
        candidates = {stored for stored in reported if pin.admits(stored)}
        if any(reported) and not candidates:
            raise DatasetError(
                "the servers have a summary that does not match the long id; check the pinned id"
            )
    else:
        # A short pinned id is all that its user trusts, and it says nothing about a summary.
        return None
    if len(candidates) != 1:
        return None
    try:
        return Summary.parse(candidates.pop(), manifest)
    except MalformedError:
        return None
