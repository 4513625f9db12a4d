"""Asking all servers who they are, and comparing what they say."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import combinations
from time import monotonic

from pcbr.client.network.replica import Replica, ServerReport
from pcbr.core.errors import DatasetError, ServerError, UsageError
from pcbr.core.formats.manifest import Manifest

_VERSIONS_SHOWN = 2  # A pcbr server holds no more, though a description may list 64.


@dataclass(frozen=True)
class Comparison:
    """What all servers said of themselves at one time.

    As far as the reports tell, no two of them come from one server or one operator.

    Attributes:
        began: when the servers were asked, by the monotonic clock.
        reports: those of the servers that answered, in the order in which the user gave them.
        errors: why each of the others did not answer, by its name.
    """

    began: float
    reports: dict[Replica, ServerReport]
    errors: dict[str, ServerError]

    def covers(self, replicas: Sequence[Replica]) -> bool:
        """Whether all these replicas answered, and are still on the connection that they used."""
        return all(
            replica in self.reports and replica.is_on(self.reports[replica].connection)
            for replica in replicas
        )

    def versions(self, replica: Replica) -> dict[str, Manifest]:
        """The versions of the dataset that a replica serves, by id and newest first."""
        manifests = self.reports[replica].description.manifests
        return {manifest.id: manifest for manifest in manifests}

    def newest_shared_version(self) -> Manifest:
        """The newest version that every server that answered has.

        Servers may order their versions differently, so this takes the lowest sum of positions.
        """
        catalogues = [self.versions(replica) for replica in self.reports]

        def is_shared(dataset_id: str) -> bool:
            return all(dataset_id in catalogue for catalogue in catalogues)

        def sum_of_positions(dataset_id: str) -> int:
            return sum(list(catalogue).index(dataset_id) for catalogue in catalogues)

        shared_ids = [dataset_id for dataset_id in catalogues[0] if is_shared(dataset_id)]
        if not shared_ids:
            raise DatasetError(
                f"the servers hold different datasets ({self.who_has_what()}); give replicas of "
                "one dataset, or pin its id"
            )
        return catalogues[0][min(shared_ids, key=sum_of_positions)]

    def who_has_what(self) -> str:
        """Text for an error: the start of each id that each server holds, newest first."""
        clauses = []
        for replica, report in self.reports.items():
            manifests = report.description.manifests
            ids = [manifest.id[:12] for manifest in manifests[:_VERSIONS_SHOWN]]
            unshown = len(manifests) - len(ids)
            if unshown:
                ids.append(f"{unshown} more")
            clauses.append(f"{replica.name} has {' and '.join(ids)}")
        return ", ".join(clauses)


def compare_servers(replicas: Sequence[Replica]) -> Comparison:
    """Ask all servers at once to describe themselves. Raise UsageError if two of them are one."""
    began = monotonic()
    reports: dict[Replica, ServerReport] = {}
    errors: dict[str, ServerError] = {}
    unfinished = {replica: replica.describe() for replica in replicas}
    while unfinished:
        for replica, steps in list(unfinished.items()):
            try:
                report = next(steps)
            except ServerError as error:
                errors[replica.name] = copy(error)  # A copy has no traceback.
                del unfinished[replica]
                continue
            if report is not None:
                reports[replica] = report
                del unfinished[replica]
    in_given_order = {replica: reports[replica] for replica in replicas if replica in reports}
    _check_independent(in_given_order)
    return Comparison(began, in_given_order, errors)


def _check_independent(reports: dict[Replica, ServerReport]) -> None:
    """Refuse two addresses of one server or one operator, who would see two queries."""
    for one, other in combinations(reports, 2):
        first = reports[one].description
        second = reports[other].description
        if first.instance_id == second.instance_id:
            shared = "server"
        elif first.operator_id and first.operator_id == second.operator_id:
            shared = "operator"
        else:
            continue
        raise UsageError(
            f"{one.name} and {other.name} lead to one {shared}, which would learn what you "
            "read; give servers of independent operators"
        )
