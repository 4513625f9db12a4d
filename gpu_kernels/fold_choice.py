"""Chooses which block lengths are folded into one pass, as `folding` describes."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import lcm

import numpy as np

from pcbr.core.geometry import Geometry, Numbers
from pcbr.gpu_kernels.costs import Costs, Work, selections_work

MAX_COLUMNS = 1024  # more would rarely repay their folding, and take longer to choose among
WIDE_BYTES = 8 << 20  # of wide answers at a time, so that they are folded from the cache

# The time of some Python, in the unit of `Costs.python`.
_CHOOSING_TIME = 4 << 20  # to find one length its group, which a shorter pass cannot repay
_ROW_TIME = 8 << 10  # to fold one row


@dataclass(frozen=True)
class FoldChoice:
    """Selections with the same subpackets, and what their passes would cost."""

    counts: Mapping[int, int]  # how many queries have each block length
    subpackets: int
    geometry: Geometry
    costs: Costs

    def groups(self) -> list[list[int]]:
        """List the groups of lengths that should share a pass. Other lengths are best alone."""
        if len(self.counts) < 2:
            return []
        lengths = np.array(list(self.counts))
        queries = np.array(list(self.counts.values()))
        if self._plain_work(queries, lengths).mean() < _CHOOSING_TIME * self.costs.python:
            return []
        groups = self._group_greedily(lengths, queries)
        if len(groups) > 1:
            for length in self.counts:
                self._move_to_cheapest_group(length, groups)
        return [group for group in groups if len(group) > 1]

    def _group_greedily(self, lengths: Numbers, queries: Numbers) -> list[list[int]]:
        """Again and again, take the number of columns that saves most on the lengths left."""
        candidates = np.arange(1, min(MAX_COLUMNS, self.geometry.messages) + 1)
        divides = candidates[:, None] % lengths == 0  # a row for each candidate
        groups = []
        while len(lengths):
            work_apart = divides @ self._plain_work(queries, lengths)
            savings = work_apart - self._folded_work(divides @ queries, candidates)
            best = savings.argmax()
            if savings[best] <= 0:
                break
            is_taken = divides[best]
            groups.append(lengths[is_taken].tolist())
            lengths = lengths[~is_taken]
            queries = queries[~is_taken]
            divides = divides[:, ~is_taken]
        return groups + [[length] for length in lengths.tolist()]

    def _move_to_cheapest_group(self, length: int, groups: list[list[int]]) -> None:
        """Move a length to where it adds least work.

        The greedy choice makes 2, 5 and 65 a group of 130 columns, and leaves 17 alone. Moving the
        2 gives groups of 65 and 34 columns, which are much less to fold.
        """
        for group in groups:
            if length in group:
                group.remove(length)
        if [] not in groups:
            groups.append([])

        options = [group for group in groups if lcm(length, *group) <= MAX_COLUMNS]
        queries = np.array([sum(self.counts[each] for each in group) for group in options])
        columns = np.array([lcm(*group) for group in options])
        work_without = self._folded_work(queries, columns)
        work_with = self._folded_work(queries + self.counts[length], np.lcm(columns, length))
        added_work = work_with - work_without
        options[added_work.argmin()].append(length)

    def _plain_work(self, queries: Numbers, columns: Numbers) -> Work:
        return selections_work(self.costs, self.geometry, self.subpackets, queries, columns)

    def _folded_work(self, queries: Numbers, columns: Numbers) -> Work:
        """Estimate the work of answering that many queries over that many columns, and folding."""
        wide_rows = queries * columns
        rounds = wide_rows * (self.geometry.message_bytes / self.subpackets) / WIDE_BYTES
        digits = queries * self.geometry.messages
        preparing = rounds * digits * self.costs.digit  # anew for each few columns
        folding = wide_rows * _ROW_TIME * self.costs.python
        return self._plain_work(queries, columns) + preparing + folding
