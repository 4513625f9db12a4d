"""Who the servers are, and which of them may share a retrieval, for every version of a dataset.

- Queries go only on connections that the latest survey compared, at most a minute ago.
- The servers of a try follow from who failed and from a fixed order, never from decoded bytes.
- An error is kept, and raised again, as a copy. Its traceback would hold the buffers of the failed
  try in a cycle, which only a full garbage collection frees.
"""

import logging
import secrets
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from itertools import combinations
from math import inf
from time import monotonic, sleep
from typing import TypeVar

from pcbr.client.network import forks
from pcbr.client.network.failures import BusyError, GoneError, StalledError
from pcbr.client.network.replica import Replica, Sighting
from pcbr.client.network.server_group import Members, ServerGroup
from pcbr.client.network.servers import Server, check_servers
from pcbr.client.network.survey import Survey, take_survey
from pcbr.client.network.watchdog import Watchdog
from pcbr.core.errors import (
    DatasetError,
    PcbrError,
    ServerError,
    UsageError,
    VerificationError,
    WithdrawnError,
)
from pcbr.core.formats.manifest import Manifest

# Then all servers are asked anew: one that was left out may be back, and behind a proxy, one
# connection may have come to lead to another server.
REST_SECONDS = 60


_T = TypeVar("_T")
_Absent = dict[str, ServerError]

log = logging.getLogger("pcbr.client")
_inherited: list[object] = []  # a parent's channels, which a child must neither use nor close


def groups_to_try(servers: Sequence[_T], fewest: int) -> Iterator[tuple[_T, ...]]:
    """All servers, then all but one, all but two, and pairs: at most 257 teams of 16 servers."""
    count = len(servers)
    for size in sorted({count, count - 1, count - 2, 2}, reverse=True):
        if size >= fewest:
            yield from combinations(servers, size)


class ServerPool:
    """Owns the connections. A team has at least `fewest` servers. Safe to share between threads."""

    def __init__(
        self, servers: Sequence[Server], fewest: int, insecure: bool, timeout: float
    ) -> None:
        check_servers(servers, insecure)
        self._servers, self._fewest, self._timeout = servers, fewest, timeout
        self._surveying, self._looking_ahead = forks.lock(), forks.lock()
        self._start()
        forks.restart_in_children(self)

    def _start(self) -> None:
        watchdog = Watchdog(self._timeout)
        self._replicas = [Replica(server, watchdog) for server in self._servers]
        self._latest: Survey | None = None
        self._chosen: dict[str, tuple[Members, float]] = {}  # by dataset id, and until when
        self._close = weakref.finalize(self, _close, self._replicas, watchdog)

    def restart(self) -> None:
        _inherited.append(self._close.detach())
        self._start()

    def close(self) -> None:
        forks.forget(self)
        self._close()

    def members(self, dataset_id: str) -> Members:
        return self._chosen.get(dataset_id, (tuple(self._replicas), 0))[0]

    def agree(self, pinned: str | None) -> tuple[Manifest, ServerGroup]:
        """The pinned version, or else the newest that every server that answers has."""
        with forks.busy():
            survey = self._survey()
            absent = dict(survey.silent)
            versions = [{m.id: m for m in each.manifests} for each, _ in survey.seen.values()]
            if pinned:
                holders = self._holders(survey, absent, pinned, _not_as_pinned)
                manifest = next(each[pinned] for each in versions if pinned in each)
            else:
                self._require_enough(absent)
                holders, manifest = tuple(survey.seen), _newest_shared(survey, versions)
            self._settle(manifest.id, holders, absent)
            return manifest, ServerGroup(holders, lambda members: survey.seen)

    def run(self, dataset_id: str, attempt: Callable[[ServerGroup], _T]) -> _T:
        """The result of the first team that succeeds. `attempt` must draw new randomness."""
        with forks.busy():
            members, until = self._chosen.get(dataset_id, ((), 0))
            given_up = {replica.name: replica.given_up for replica in members}
            failure: PcbrError | None = None
            if monotonic() < until:
                try:
                    return self._patiently(attempt, members)
                except (ServerError, VerificationError) as error:
                    failure, self._chosen[dataset_id] = copy(error), (members, 0)
            absent: _Absent = {}
            if isinstance(failure, ServerError) and not isinstance(failure, GoneError):
                absent[failure.server] = failure
                if not isinstance(failure, StalledError):
                    self._require_enough(absent)
            survey = self._survey()
            for replica in members:  # then the silence was the connection's, not the server's
                if replica.given_up > given_up[replica.name]:
                    absent.pop(replica.name, None)
            absent |= survey.silent
            holders = self._holders(survey, absent, dataset_id, WithdrawnError)
            return self._search(dataset_id, attempt, holders, absent, members, failure)

    def _search(
        self,
        dataset_id: str,
        attempt: Callable[[ServerGroup], _T],
        holders: Members,
        absent: _Absent,
        last: Members,
        failure: PcbrError | None,
    ) -> _T:
        wrong = failure if isinstance(failure, VerificationError) else None
        tried = last if wrong else ()
        for members in groups_to_try(holders, self._fewest):
            if members == tried or any(replica.name in absent for replica in members):
                continue
            try:
                result = self._patiently(attempt, members)
            except ServerError as error:
                absent[error.server] = failure = copy(error)
            except VerificationError as error:
                wrong = wrong or copy(error)
            else:
                self._settle(dataset_id, members, absent)
                return result
        raise copy(wrong or failure or next(iter(absent.values())))

    def _patiently(self, attempt: Callable[[ServerGroup], _T], members: Members) -> _T:
        """Back off from a full queue, for as long as the timeout."""
        give_up, pause = monotonic() + self._timeout, 0.02
        while True:
            try:
                return attempt(ServerGroup(members, self._compared))
            except BusyError:
                if monotonic() + pause > give_up:
                    raise
            sleep(pause * (0.5 + secrets.randbelow(500) / 1000))
            pause = min(2 * pause, 2)
            self._survey()

    def _compared(self, members: Members) -> Mapping[Replica, Sighting]:
        survey = self._latest
        age = monotonic() - survey.began if survey else inf
        if not survey or age > REST_SECONDS or not survey.covers(members):
            survey = self._survey()
            if silent := [each.name for each in members if each.name in survey.silent]:
                raise copy(survey.silent[silent[0]])
        elif age > REST_SECONDS / 2 and self._looking_ahead.acquire(blocking=False):
            forks.spawn(self._look_ahead, "pcbr-survey")
        return survey.seen

    def _look_ahead(self) -> None:
        """So that a steady reader never waits for a survey. After a refusal, the next read does."""
        try:
            self._survey()
        finally:
            self._looking_ahead.release()

    def _survey(self) -> Survey:
        """Threads that ask while one is under way share the next."""
        asked = monotonic()
        with self._surveying:
            if not self._latest or self._latest.began <= asked:
                try:
                    self._latest = take_survey(self._replicas)
                except BaseException:
                    self._latest = None
                    raise
            return self._latest

    def _holders(
        self, survey: Survey, absent: _Absent, dataset_id: str, error: Callable[[str], Exception]
    ) -> Members:
        self._require_enough(absent)
        for replica, (description, _) in survey.seen.items():
            if all(manifest.id != dataset_id for manifest in description.manifests):
                problem = f"does not serve dataset {dataset_id[:12]}"
                absent[replica.name] = ServerError(replica.name, problem)
                if len(self._replicas) - len(absent) < self._fewest:
                    raise error(f"{absent[replica.name]} ({survey.holdings()})")
        return tuple(replica for replica in survey.seen if replica.name not in absent)

    def _require_enough(self, absent: _Absent) -> None:
        if len(self._replicas) - len(absent) < self._fewest:
            raise copy(next(iter(absent.values())))

    def _settle(self, dataset_id: str, members: Members, absent: _Absent) -> None:
        before, whole = self.members(dataset_id), len(members) == len(self._replicas)
        self._chosen[dataset_id] = members, inf if whole else monotonic() + REST_SECONDS
        for replica in before:
            if replica not in members:
                reason = absent.get(replica.name) or "the answers verified only without it"
                log.warning("carrying on without %s: %s", replica.name, reason)


def _not_as_pinned(problem: str) -> DatasetError:
    return DatasetError(f"{problem}; check the pinned id")


def _newest_shared(survey: Survey, versions: Sequence[dict[str, Manifest]]) -> Manifest:
    if shared := [key for key in versions[0] if all(key in each for each in versions)]:
        return versions[0][min(shared, key=lambda key: sum(list(v).index(key) for v in versions))]
    raise DatasetError(
        f"the servers hold different datasets ({survey.holdings()}); give replicas of one dataset, "
        "or pin its id"
    )


def _close(replicas: Sequence[Replica], watchdog: Watchdog) -> None:
    watchdog.close()
    with suppress(UsageError), forks.busy():
        for replica in replicas:
            replica.close()
