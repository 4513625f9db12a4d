"""Who the servers are, and which of them may share a retrieval, for every version of a dataset.

The servers of a try follow from who failed and from a fixed order, never from decoded bytes.
"""

import logging
import secrets
import weakref
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from time import monotonic, sleep
from typing import TypeVar

from pcbr.client.network.failures import BusyError, GoneError
from pcbr.client.network.replica import Replica
from pcbr.client.network.servers import Server, check_servers
from pcbr.client.network.watchdog import Watchdog
from pcbr.core.errors import DatasetError, PcbrError, ServerError, UsageError, VerificationError
from pcbr.core.formats.manifest import Manifest
from pcbr.core.formats.wire import Description

# Then all servers are asked anew: one that was left out may be back, and since gRPC reconnects
# unasked, two addresses may have come to lead to one server.
REST_SECONDS = 60

Team = tuple[Replica, ...]
_T = TypeVar("_T")

log = logging.getLogger("pcbr.client")


def teams(servers: Sequence[_T], fewest: int) -> Iterator[tuple[_T, ...]]:
    """All servers, then all but one, all but two, and pairs: at most 257 teams of 16 servers."""
    count = len(servers)
    for size in sorted({count, count - 1, count - 2, 2}, reverse=True):
        if size >= fewest:
            yield from combinations(servers, size)


class Roster:
    """Owns the connections. A team has at least `fewest` servers. Safe to share between threads."""

    def __init__(
        self, servers: Sequence[Server], fewest: int, insecure: bool, timeout: float
    ) -> None:
        check_servers(servers, insecure)
        watchdog = Watchdog(timeout)
        self._replicas = [Replica(server, watchdog) for server in servers]
        self._fewest, self._timeout = fewest, timeout
        self._chosen: dict[str, tuple[Team, float]] = {}  # by dataset id, and until when
        self.close = weakref.finalize(self, _close, self._replicas, watchdog)

    def team(self, dataset_id: str) -> Team:
        return self._chosen.get(dataset_id, ((), 0.0))[0]

    def agree(self, pinned: str | None) -> Manifest:
        """The pinned version, or else the newest that every server that answers has."""
        descriptions, absent = self._survey()
        versions = [{each.id: each for each in d.manifests} for d in descriptions.values()]
        if pinned:
            holders = self._holders(descriptions, absent, pinned, "check the pinned id")
            manifest = next(each[pinned] for each in versions if pinned in each)
        else:
            self._require_enough(absent)
            if not (shared := [key for key in versions[0] if all(key in v for v in versions)]):
                held = ", ".join(
                    f"{replica.name} has {description.manifests[0].id[:12]}"
                    for replica, description in descriptions.items()
                )
                raise DatasetError(
                    f"the servers hold different datasets ({held}); give replicas of one "
                    "dataset, or pin its id"
                )
            newest = min(shared, key=lambda key: sum(list(v).index(key) for v in versions))
            holders, manifest = tuple(descriptions), versions[0][newest]
        self._settle(manifest.id, holders, absent)
        return manifest

    def run(self, dataset_id: str, attempt: Callable[[Team], _T]) -> _T:
        """The result of the first team that succeeds. `attempt` must draw new randomness."""
        team, until = self._chosen.get(dataset_id, ((), 0.0))
        failure: PcbrError | None = None
        if monotonic() < until:
            try:
                return self._patiently(attempt, team)
            except (ServerError, VerificationError) as error:
                failure, self._chosen[dataset_id] = error, (team, 0.0)
        return self._search(dataset_id, attempt, team, failure)

    def _search(
        self, dataset_id: str, attempt: Callable[[Team], _T], last: Team, failure: PcbrError | None
    ) -> _T:
        absent: dict[str, ServerError] = {}
        if isinstance(failure, ServerError) and not isinstance(failure, GoneError):
            absent[failure.server] = failure
            self._require_enough(absent)
        descriptions, silent = self._survey()
        absent |= silent
        holders = self._holders(descriptions, absent, dataset_id, "refresh to use the new one")
        wrong = failure if isinstance(failure, VerificationError) else None
        tried = last if wrong else ()
        for team in teams(holders, self._fewest):
            if team == tried or any(replica.name in absent for replica in team):
                continue
            try:
                result = self._patiently(attempt, team)
            except ServerError as error:
                absent[error.server] = failure = error
            except VerificationError as error:
                wrong = wrong or error
            else:
                self._settle(dataset_id, team, absent)
                return result
        raise wrong or failure or next(iter(absent.values()))

    def _patiently(self, attempt: Callable[[Team], _T], team: Team) -> _T:
        """Back off from a full queue, for as long as the timeout."""
        give_up, pause = monotonic() + self._timeout, 0.02
        while True:
            try:
                return attempt(team)
            except BusyError:
                if monotonic() + pause > give_up:
                    raise
            sleep(pause * (0.5 + secrets.randbelow(500) / 1000))
            pause = min(2 * pause, 2)

    def _survey(self) -> tuple[dict[Replica, Description], dict[str, ServerError]]:
        """No server gets a query before it has been compared with the others."""
        descriptions, silent = {}, {}
        for replica, wait in [(each, each.ask_description()) for each in self._replicas]:
            try:
                descriptions[replica] = wait()
            except ServerError as error:
                silent[replica.name] = error
        for (one, first), (other, second) in combinations(descriptions.items(), 2):
            same_server = first.instance_id == second.instance_id
            if same_server or first.operator_id == second.operator_id != "":
                self._chosen.clear()
                raise UsageError(
                    f"{one.name} and {other.name} lead to one "
                    f"{'server' if same_server else 'operator'}, which would learn what you "
                    "read; give servers of independent operators"
                )
        return descriptions, silent

    def _holders(
        self,
        descriptions: dict[Replica, Description],
        absent: dict[str, ServerError],
        dataset_id: str,
        advice: str,
    ) -> Team:
        self._require_enough(absent)
        for replica, description in descriptions.items():
            if all(manifest.id != dataset_id for manifest in description.manifests):
                problem = f"does not serve dataset {dataset_id[:12]}"
                absent[replica.name] = ServerError(replica.name, problem)
                if len(self._replicas) - len(absent) < self._fewest:
                    raise DatasetError(f"{absent[replica.name]}; {advice}")
        return tuple(replica for replica in descriptions if replica.name not in absent)

    def _require_enough(self, absent: dict[str, ServerError]) -> None:
        if len(self._replicas) - len(absent) < self._fewest:
            raise next(iter(absent.values()))

    def _settle(self, dataset_id: str, team: Team, absent: dict[str, ServerError]) -> None:
        before = self.team(dataset_id) or self._replicas
        self._chosen[dataset_id] = team, monotonic() + REST_SECONDS
        for replica in before:
            if replica not in team:
                reason = absent.get(replica.name) or "the answers verified only without it"
                log.warning("carrying on without %s: %s", replica.name, reason)


def _close(replicas: Sequence[Replica], watchdog: Watchdog) -> None:
    watchdog.close()
    for replica in replicas:
        replica.close()
