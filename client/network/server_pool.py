"""All of a client's servers, and the choice of those that serve a try.

- Queries go only on connections that the latest comparison covers, at most a minute after it.
- The servers of a try follow from who failed and from a fixed order, never from decoded bytes.
- An error is kept, and raised again, as a copy. The original's traceback would hold the buffers of
  the failed try in a reference cycle, which only a full garbage collection frees.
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
from typing import NamedTuple, TypeVar

from pcbr.client.network import forks
from pcbr.client.network.comparison import Comparison, compare_servers
from pcbr.client.network.failures import BusyError, GoneError, StalledError
from pcbr.client.network.replica import Replica, ServerReport
from pcbr.client.network.server_group import Members, ServerGroup
from pcbr.client.network.servers import Server, check_servers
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

# After this long, all servers are asked anew. One that was left out may be back, and behind a
# proxy, one connection may have come to lead to another server.
REST_SECONDS = 60
_FIRST_PAUSE_SECONDS = 0.02
_LONGEST_PAUSE_SECONDS = 2

_T = TypeVar("_T")
_LeftOut = dict[str, ServerError]  # why each server cannot take part, by its name

log = logging.getLogger("pcbr.client")
# A forked child must neither use nor close its parent's channels, so it keeps them here for good.
_inherited_channels: list[object] = []


class _Choice(NamedTuple):
    """The servers that last served a version, and until when they are used without a search."""

    members: Members
    valid_until: float


def groups_to_try(servers: Sequence[_T], fewest: int) -> Iterator[tuple[_T, ...]]:
    """Yield groups in the fixed order: all servers, all but one, all but two, and then pairs.

    Sizes in between are skipped, so that 16 servers give at most 257 groups.
    """
    count = len(servers)
    for size in sorted({count, count - 1, count - 2, 2}, reverse=True):
        if size >= fewest:
            yield from combinations(servers, size)


class ServerPool:
    """Owns the replicas, and picks at least `fewest` for each try. Threads may share it."""

    def __init__(
        self, servers: Sequence[Server], fewest: int, insecure: bool, timeout: float
    ) -> None:
        check_servers(servers, insecure)
        self._servers = servers
        self._fewest = fewest
        self._timeout = timeout
        self._comparing = forks.lock()
        self._comparing_in_background = forks.lock()
        self._start()
        forks.restart_in_children(self)

    def _start(self) -> None:
        watchdog = Watchdog(self._timeout)
        self._replicas = [Replica(server, watchdog) for server in self._servers]
        self._comparison: Comparison | None = None
        self._choices: dict[str, _Choice] = {}  # by dataset id
        self._finalizer = weakref.finalize(self, _close, self._replicas, watchdog)

    def restart(self) -> None:
        """Start again with new replicas. This is called in a forked child."""
        _inherited_channels.append(self._finalizer.detach())
        self._start()

    def close(self) -> None:
        forks.forget(self)
        self._finalizer()

    def members(self, dataset_id: str) -> Members:
        """The replicas that last served this version, or all of them if none has yet."""
        choice = self._choices.get(dataset_id)
        if choice is None:
            return tuple(self._replicas)
        return choice.members

    def agree(self, pinned_id: str | None) -> tuple[Manifest, ServerGroup]:
        """Pick the version to read, and the servers that have it.

        That is the pinned version, or else the newest one that every server that answers has.
        """
        with forks.busy():
            comparison = self._compare()
            left_out = dict(comparison.errors)
            if pinned_id:
                holders = self._find_holders(comparison, pinned_id, left_out, _not_as_pinned)
                manifest = comparison.versions(holders[0])[pinned_id]
            else:
                self._require_enough(left_out)
                holders = tuple(comparison.reports)
                manifest = comparison.newest_shared_version()
            self._remember_choice(manifest.id, holders, left_out)
            return manifest, ServerGroup(holders, lambda members: comparison.reports)

    def run(self, dataset_id: str, attempt: Callable[[ServerGroup], _T]) -> _T:
        """Call `attempt` with one group after another, and return the first result.

        The group that served last comes first. `attempt` must draw new randomness each time,
        since two queries of one retrieval reveal the block to a server that sees both.
        """
        with forks.busy():
            last = self._choices.get(dataset_id, _Choice((), valid_until=0))
            dead_before = {replica: replica.dead_connections for replica in last.members}
            failure: PcbrError | None = None
            if monotonic() < last.valid_until:
                try:
                    return self._try_with_backoff(attempt, last.members)
                except (ServerError, VerificationError) as error:
                    failure = copy(error)
                    self._choices[dataset_id] = _Choice(last.members, valid_until=0)

            left_out = self._leave_out_culprit(failure)
            comparison = self._compare()
            for replica in last.members:
                # If its connection has proved dead since, the server itself was not at fault.
                if replica.dead_connections > dead_before[replica]:
                    left_out.pop(replica.name, None)
            left_out.update(comparison.errors)
            holders = self._find_holders(comparison, dataset_id, left_out, WithdrawnError)
            return self._search(dataset_id, attempt, holders, left_out, last.members, failure)

    def _leave_out_culprit(self, failure: PcbrError | None) -> _LeftOut:
        """Leave out the server that caused a failure, and raise if too few remain without it."""
        # A failed verification names no server, and one that is gone may be back when asked anew.
        if not isinstance(failure, ServerError) or isinstance(failure, GoneError):
            return {}
        left_out = {failure.server: failure}
        if not isinstance(failure, StalledError):  # A stall may yet prove to be the connection's.
            self._require_enough(left_out)
        return left_out

    def _search(
        self,
        dataset_id: str,
        attempt: Callable[[ServerGroup], _T],
        holders: Members,
        left_out: _LeftOut,
        last_members: Members,
        failure: PcbrError | None,
    ) -> _T:
        """Try groups of the holders in the fixed order, and remember the one that succeeds.

        `failure` is how the try with `last_members` ended, if there was one. When no group
        succeeds, a failed verification is raised in preference to a server's error.
        """
        failed_verification = None
        known_to_fail: Members = ()
        if isinstance(failure, VerificationError):
            failed_verification = failure
            known_to_fail = last_members
        for members in groups_to_try(holders, self._fewest):
            if members == known_to_fail or any(replica.name in left_out for replica in members):
                continue
            try:
                result = self._try_with_backoff(attempt, members)
            except ServerError as error:
                failure = copy(error)
                left_out[error.server] = failure
            except VerificationError as error:
                if failed_verification is None:
                    failed_verification = copy(error)
            else:
                self._remember_choice(dataset_id, members, left_out)
                return result
        raise copy(failed_verification or failure or _first_error(left_out))

    def _try_with_backoff(self, attempt: Callable[[ServerGroup], _T], members: Members) -> _T:
        """Call `attempt`, and again while a server's queue is full, for as long as the timeout."""
        deadline = monotonic() + self._timeout
        pause_seconds = _FIRST_PAUSE_SECONDS
        while True:
            try:
                return attempt(ServerGroup(members, self._current_reports))
            except BusyError:
                if monotonic() + pause_seconds > deadline:
                    raise
            jitter = 0.5 + secrets.randbelow(500) / 1000
            sleep(pause_seconds * jitter)
            pause_seconds = min(2 * pause_seconds, _LONGEST_PAUSE_SECONDS)
            self._compare()

    def _current_reports(self, members: Members) -> Mapping[Replica, ServerReport]:
        """The reports of a recent comparison that covers the members' present connections."""
        comparison = self._comparison
        if comparison is not None:
            age_seconds = monotonic() - comparison.began
            if age_seconds <= REST_SECONDS and comparison.covers(members):
                if age_seconds > REST_SECONDS / 2:
                    self._compare_in_background()
                return comparison.reports
        comparison = self._compare()
        for replica in members:
            if replica.name in comparison.errors:
                raise copy(comparison.errors[replica.name])
        return comparison.reports

    def _compare_in_background(self) -> None:
        """Renew the comparison early, so that a steady reader never has to wait for one.

        If this comparison fails, the next read makes its own, and so gets the error.
        """

        def compare() -> None:
            try:
                self._compare()
            finally:
                self._comparing_in_background.release()

        if self._comparing_in_background.acquire(blocking=False):
            forks.spawn(compare, "pcbr-compare")

    def _compare(self) -> Comparison:
        """A comparison that began after this call did. Threads that wait for one share the next."""
        asked_at = monotonic()
        with self._comparing:
            if self._comparison is None or self._comparison.began <= asked_at:
                try:
                    self._comparison = compare_servers(self._replicas)
                except BaseException:
                    self._comparison = None
                    raise
            return self._comparison

    def _find_holders(
        self,
        comparison: Comparison,
        dataset_id: str,
        left_out: _LeftOut,
        make_error: Callable[[str], Exception],
    ) -> Members:
        """The usable replicas that serve this version. Those that lack it are added to `left_out`.

        If that leaves too few, this raises the result of `make_error`.
        """
        self._require_enough(left_out)
        for replica in comparison.reports:
            if dataset_id not in comparison.versions(replica):
                problem = f"does not serve dataset {dataset_id[:12]}"
                left_out[replica.name] = ServerError(replica.name, problem)
                if not self._has_enough(left_out):
                    raise make_error(f"{left_out[replica.name]} ({comparison.who_has_what()})")
        return tuple(replica for replica in comparison.reports if replica.name not in left_out)

    def _has_enough(self, left_out: _LeftOut) -> bool:
        return len(self._replicas) - len(left_out) >= self._fewest

    def _require_enough(self, left_out: _LeftOut) -> None:
        if not self._has_enough(left_out):
            raise copy(_first_error(left_out))

    def _remember_choice(self, dataset_id: str, members: Members, left_out: _LeftOut) -> None:
        """Use these members from here on, and warn of each server that has dropped out."""
        earlier_members = self.members(dataset_id)
        if len(members) == len(self._replicas):
            valid_until = inf
        else:
            valid_until = monotonic() + REST_SECONDS
        self._choices[dataset_id] = _Choice(members, valid_until)
        for replica in earlier_members:
            if replica not in members:
                reason = left_out.get(replica.name, "the answers verified only without it")
                log.warning("carrying on without %s: %s", replica.name, reason)


def _first_error(left_out: _LeftOut) -> ServerError:
    return next(iter(left_out.values()))


def _not_as_pinned(problem: str) -> DatasetError:
    return DatasetError(f"{problem}; check the pinned id")


def _close(replicas: Sequence[Replica], watchdog: Watchdog) -> None:
    watchdog.close()
    # After an unsafe fork `busy` raises UsageError, and the channels must be left alone.
    with suppress(UsageError), forks.busy():
        for replica in replicas:
            replica.close()
