"""Retrievals from one version of a dataset."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from itertools import islice

from pcbr.client.network import forks
from pcbr.client.network.roster import Roster
from pcbr.client.network.team import Team
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.exchange import Exchange
from pcbr.client.retrieval.lots import BucketLot, Lot, SeparateLot
from pcbr.client.retrieval.tables import Tables
from pcbr.client.retrieval.traffic import UNWATCHED, Meter, Progress
from pcbr.core.errors import VerificationError
from pcbr.core.formats import wire
from pcbr.core.geometry import Span
from pcbr.core.schemes.choice import batch_size, choose_buckets, choose_scheme
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.verify import DIGEST_BYTES

_BATCHES_IN_FLIGHT = 2


class Version:
    """The pinned version, or the newest that the servers share. Safe to share between threads."""

    def __init__(self, roster: Roster, meter: Meter, scheme: str, pinned: str | None) -> None:
        self._roster, self._meter, self._scheme = roster, meter, scheme
        self.manifest, self._team = roster.agree(pinned)  # the latest team, for planning only
        self.geometry = self.manifest.geometry
        self.tables = Tables(roster, meter, self.manifest)

    def fetch(self, spans: Sequence[Span], progress: Progress = UNWATCHED) -> list[bytes]:
        """One batch of spans, all of one block length, in memory."""
        return self.fill(spans, progress).take()

    def fetch_many(self, spans: Iterable[Span], progress: Progress = UNWATCHED) -> Iterator[bytes]:
        """Spans of one block length. Batches have threads, so no stream waits for the consumer."""
        remaining = iter(spans)
        running: deque[Future[list[bytes]]] = deque()
        for first in remaining:
            plain = self._plain(self._team, first.block_length)
            size = batch_size(self._scheme, plain, self._team.has(wire.BUCKETS))
            batch = [first, *islice(remaining, size - 1)]
            done = running.popleft().result() if len(running) == _BATCHES_IN_FLIGHT else []
            running.append(forks.spawn(partial(self.fetch, batch, progress), "pcbr-batch"))
            yield from done
        while running:
            yield from running.popleft().result()

    def fill(self, spans: Sequence[Span], progress: Progress, file: FileBlock | None = None) -> Lot:
        """A lot that has passed verification. The block of a single span may go to a file."""

        def attempt(team: Team) -> Lot:
            self._team = team
            plain = self._plain(team, spans[0].block_length)
            buckets = team.has(wire.BUCKETS) and choose_buckets(self._scheme, plain, len(spans))
            lot = BucketLot(buckets, spans) if buckets else SeparateLot(plain, spans, file)
            with progress.attempt() as watched:
                Exchange(team, self.manifest.id, self._meter, watched).run(lot)
                digests = Tables.result(tables, "digests")
                size = plain.block_length * DIGEST_BYTES
                if not lot.passes([digests[each.start * DIGEST_BYTES :][:size] for each in spans]):
                    raise VerificationError(
                        "the answers do not match the dataset's digests, so one of "
                        f"{', '.join(team.descriptions)} is faulty or lying; ask their operators "
                        "to run `pcbr verify`"
                    )
            self._meter.verified(lot.scheme, lot.block_bytes)
            return lot

        tables = self.tables.request()  # they come beside the answers
        return self._roster.run(self.manifest.id, attempt)

    def _plain(self, team: Team, block_length: int) -> Scheme:
        return choose_scheme(self._scheme, len(team), self.geometry, block_length)
