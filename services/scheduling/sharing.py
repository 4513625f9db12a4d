"""Chooses which of the waiting queries share one pass.

A pass takes as many as it can, since each further query costs little. But a pass cannot be stopped,
and everybody in it waits for its end. So it takes only so much from any one connection, and nothing
from one that is well ahead. Beside one busy connection, a lone reader therefore waits for about
`MAX_LEAD_SCANS`, and twice its own work.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import Query, SelectionQuery, answer_bytes
from pcbr.core.schemes.choice import PASS_QUERIES
from pcbr.gpu_kernels.costs import work_of
from pcbr.services.scheduling.jobs import Job, PassKey
from pcbr.services.scheduling.turns import Turns, scan_work

# How far a pass may put a connection ahead of the first one in it. That is room for 256 queries in
# one segment, or on a GPU.
MAX_LEAD_SCANS = 7

# The work of the server's own Python. Without it, a flood of tiny passes would count as nothing.
_PASS_WORK = 8 << 20
_QUERY_WORK = 512 << 10


class SharedPass:
    """The queries of one pass, and the jobs that they came from."""

    def __init__(self, key: PassKey, turns: Turns, max_answer_bytes: float) -> None:
        self.queries: list[Query] = []
        self.members: dict[Job, list[int]] = {}  # with the positions of their queries
        self.charged_work = 0.0

        array = key.extent.array
        message_bytes = array.geometry.message_bytes
        self._key = key
        self._turns = turns
        self._costs = array.backend.costs
        self._segment = Geometry(len(key.segment) * message_bytes, message_bytes)
        self._answer_bytes_left = max_answer_bytes
        self._counts: Counter[Hashable] = Counter()  # of queries, by connection and shape

    def fill(self, jobs_in_turn: Iterable[Job]) -> None:
        """Take the queries that wait for this pass, and charge their connections for them."""
        jobs = [job for job in jobs_in_turn if job.waiting_for(self._key)]
        if not jobs:
            return
        array = self._key.extent.array
        first = jobs[0].connection
        max_lead = self._turns.lead(first) + MAX_LEAD_SCANS * scan_work(array)
        jobs = [job for job in jobs if not self._turns.is_well_ahead(job.connection, first, array)]
        for job in jobs:
            if len(self.queries) == PASS_QUERIES:
                break
            self._take_from(job, max_lead)

    def _take_from(self, job: Job, max_lead: float) -> None:
        """Take as many of a job's queries as fit. The first query of a pass always does."""
        is_first_job = not self.members
        count = 0
        for position in job.waiting_for(self._key):
            query = job.queries[position]
            shape = (job.connection, query.shape if isinstance(query, SelectionQuery) else query)
            work = self._added_work(query, self._counts[shape])
            size = answer_bytes(query, self._segment.message_bytes)

            is_fair = self._turns.lead(job.connection) + work <= max_lead
            # The first job needs no limit, since a call submits only a bounded chunk at a time.
            has_memory = is_first_job or size <= self._answer_bytes_left
            has_place = len(self.queries) < PASS_QUERIES
            if self.queries and not (is_fair and has_memory and has_place):
                break
            self.queries.append(query)
            self._counts[shape] += 1
            self._turns.charge(job.connection, work)
            self.charged_work += work
            self._answer_bytes_left -= size
            count += 1
        if count:
            self.members[job] = job.take(self._key, count)
            job.running_passes += 1

    def _added_work(self, query: Query, earlier: int) -> float:
        """Estimate what a query adds, after `earlier` queries of its connection and shape.

        A connection is charged as if it had the pass to itself, and as if different block lengths
        could not share it.
        """
        work = _QUERY_WORK + work_of(self._costs, self._segment, query, earlier + 1)
        if earlier:
            work -= work_of(self._costs, self._segment, query, earlier)
        if not self.queries:
            work += _PASS_WORK
        return work

    def hand_out(self, answers: Sequence[Bytes]) -> None:
        """Give each job its answers. Those of a shared pass are held twice meanwhile."""
        was_shared = len(self.members) > 1
        remaining = iter(answers)
        for job, positions in self.members.items():
            for position in positions:
                job.add_answer(position, next(remaining), was_shared)
