"""Asking all servers who they are, and comparing the answers."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from itertools import combinations
from time import monotonic

from pcbr.client.network.replica import Replica, Sighting
from pcbr.core.errors import ServerError, UsageError

_VERSIONS_SHOWN = 2  # all that a pcbr server holds, though a description may list 64


@dataclass(frozen=True)
class Survey:
    """No two of the servers `seen` are one, as far as they tell."""

    began: float
    seen: dict[Replica, Sighting]
    silent: dict[str, ServerError]

    def covers(self, replicas: Sequence[Replica]) -> bool:
        return all(
            each in self.seen and each.is_on(self.seen[each].connection) for each in replicas
        )

    def holdings(self) -> str:
        """For an error: the start of each id that each server holds, newest first."""
        clauses = []
        for replica, (description, _) in self.seen.items():
            ids = [manifest.id[:12] for manifest in description.manifests[:_VERSIONS_SHOWN]]
            unshown = len(description.manifests) - len(ids)
            if unshown:
                ids.append(f"{unshown} more")
            clauses.append(f"{replica.name} has {' and '.join(ids)}")
        return ", ".join(clauses)


def take_survey(replicas: Sequence[Replica]) -> Survey:
    began, seen, silent = monotonic(), {}, {}
    asking = {replica: replica.describe() for replica in replicas}
    while asking:
        for replica, steps in list(asking.items()):
            try:
                if not (sighting := next(steps)):
                    continue
                seen[replica] = sighting
            except ServerError as error:
                silent[replica.name] = copy(error)  # without its traceback
            del asking[replica]
    seen = {replica: seen[replica] for replica in replicas if replica in seen}
    for (one, (first, _)), (other, (second, _)) in combinations(seen.items(), 2):
        same_server = first.instance_id == second.instance_id
        if same_server or first.operator_id == second.operator_id != "":
            raise UsageError(
                f"{one.name} and {other.name} lead to one "
                f"{'server' if same_server else 'operator'}, which would learn what you "
                "read; give servers of independent operators"
            )
    return Survey(began, seen, silent)
