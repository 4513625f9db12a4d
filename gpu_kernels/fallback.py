"""The back end in NumPy, for machines with neither a GPU nor a C compiler.

All work is done by `sparse`, which gathers a cache's worth of subpackets at a time and XORs them.

Selections are answered in groups of k queries, so that a subpacket is read once for the group.
Each row gets a bin for every subset of the group: bit q of a bin's number stands for query q.
A subpacket is added to the one bin of exactly those queries that take it. A query's answer is
then the sum of the bins that have its bit set. Bin 0 is in no answer, and is left out.
"""

from collections.abc import Sequence

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes, Numbers, ceil_div
from pcbr.core.query import SelectionQuery, SparseQuery, row_bytes
from pcbr.gpu_kernels.backend import CpuBackend
from pcbr.gpu_kernels.costs import Costs

_GATHER_BYTES = 256 << 10  # what one NumPy call handles: large against its overhead, small for L2
_BINS_BYTES = 16 << 20  # the memory for the bins of the rows that are worked on together
_MAX_GROUP_SIZE = 15  # a bin's number is held in 16 bits


class NumpyBackend(CpuBackend):
    name = "numpy"
    costs = Costs(shared_read=1, shared_query=0.28)

    def select(self, queries: Sequence[SelectionQuery]) -> Bytes:
        shape = queries[0]
        subpacket_bytes = row_bytes(shape, self._data.shape[1])
        answers = np.empty((len(queries), shape.rows, subpacket_bytes), np.uint8)
        group_size = self._best_group_size(shape, len(queries), subpacket_bytes)
        rows_at_once = max(1, _BINS_BYTES // (subpacket_bytes << group_size))
        for first_row in range(0, shape.rows, rows_at_once):
            rows = slice(first_row, first_row + rows_at_once)
            part = shape.part(first_row, min(rows_at_once, shape.rows - first_row))
            for first_query in range(0, len(queries), group_size):
                group = slice(first_query, first_query + group_size)
                bins = self.sparse(self._query_for_bins(part, queries[group]))
                _combine_bins(bins, answers[group, rows])
        return answers

    def _best_group_size(self, shape: SelectionQuery, queries: int, subpacket_bytes: int) -> int:
        """Find the k at which that many queries need the fewest additions."""
        terms = ceil_div(len(self._data), shape.block_length) * shape.subpackets
        chance_not_taken = shape.subpackets / (shape.subpackets + 1)

        def additions(group_size: int) -> float:
            to_fill_bins = terms * (1 - chance_not_taken**group_size)
            to_combine_bins = 4 * ((1 << group_size) - 2)
            return ceil_div(queries, group_size) * (to_fill_bins + to_combine_bins)

        sizes = range(2, min(queries, _MAX_GROUP_SIZE) + 1)
        fitting_sizes = [size for size in sizes if subpacket_bytes << size <= _BINS_BYTES]
        return min([1, *fitting_sizes], key=additions)

    def _query_for_bins(self, part: SelectionQuery, group: Sequence[SelectionQuery]) -> SparseQuery:
        """Build the sparse query whose answer is the bins, from 1 on, of each row of `part`."""
        message_count = len(self._data)
        subpackets = part.subpackets

        # List the messages that the rows sum over, each beside its row.
        columns = (part.first_column + np.arange(part.rows)) % part.block_length
        messages = columns[:, None] + np.arange(0, message_count, part.block_length)
        rows, levels = np.nonzero(messages < message_count)
        messages = messages[rows, levels]

        # Bit q of takers[m, s] says that query q takes subpacket s of messages[m].
        takers = np.zeros((len(messages), subpackets), np.uint16)
        for bit, query in enumerate(group):
            digits = packing.unpack(query.digits, query.width, 0, message_count).take(messages)
            takes = digits[:, None] == np.arange(1, subpackets + 1)
            takers |= takes * np.uint16(1 << bit)

        # Sort the subpackets that any query takes into their bins.
        taken = np.flatnonzero(takers)
        entries, positions = np.divmod(taken, subpackets)
        bins_per_row = (1 << len(group)) - 1
        bins = rows[entries] * bins_per_row + takers.reshape(-1)[taken].astype(np.int64) - 1
        numbers = messages[entries] * subpackets + positions
        numbers = numbers[np.argsort(bins, kind="stable")]
        bin_lengths = np.bincount(bins, minlength=part.rows * bins_per_row)
        bounds = np.append(0, bin_lengths.cumsum())
        return SparseQuery(subpackets, bounds, numbers)

    def sparse(self, query: SparseQuery) -> Bytes:
        """Answer one sparse query. Rows of equal length are summed by the same NumPy calls."""
        subpacket_bytes = row_bytes(query, self._data.shape[1])
        answer = np.zeros((query.rows, subpacket_bytes), np.uint8)
        subpackets_at_once = max(1, _GATHER_BYTES // subpacket_bytes)
        lengths = np.diff(query.bounds)
        for length in np.unique(lengths[lengths > 0]).tolist():
            rows_of_length = np.flatnonzero(lengths == length)
            for first in range(0, len(rows_of_length), subpackets_at_once):
                rows = rows_of_length[first : first + subpackets_at_once]
                terms = query.numbers[query.bounds[rows] + np.arange(length)[:, None]]
                lanes = subpackets_at_once // len(rows)
                answer[rows] = self._sum_terms(terms, lanes, query.subpackets, subpacket_bytes)
        return answer

    def _sum_terms(
        self, terms: Numbers, lanes: int, subpackets: int, subpacket_bytes: int
    ) -> Bytes:
        """Sum the subpackets that each column of `terms` names.

        A column is dealt out to `lanes` running totals, so that each NumPy call has enough to do
        even when the columns are few and long.
        """
        totals: Bytes = self._gather(terms[:lanes], subpackets, subpacket_bytes).copy()
        for first in range(lanes, len(terms), lanes):
            gathered = self._gather(terms[first : first + lanes], subpackets, subpacket_bytes)
            totals[: len(gathered)] ^= gathered
        sums: Bytes = np.bitwise_xor.reduce(totals) if len(totals) > 1 else totals[0]
        return sums

    def _gather(self, numbers: Numbers, subpackets: int, subpacket_bytes: int) -> Bytes:
        """Fetch the numbered subpackets, padded with zeros where their message ends.

        The result may be a view of the dataset, so the caller must not write to it.
        """
        message_bytes = self._data.shape[1]
        if subpackets * subpacket_bytes == message_bytes:  # no subpacket needs padding
            all_subpackets = self._data.reshape(-1, subpacket_bytes)
            if numbers.size == 1:
                return all_subpackets[numbers.item(), None, None]
            return all_subpackets.take(numbers, 0)

        # A message holds some whole subpackets, then a short one. Any after that are all zeros.
        messages, positions = np.divmod(numbers, subpackets)
        whole_count, short_bytes = divmod(message_bytes, subpacket_bytes)
        short_start = whole_count * subpacket_bytes
        whole_subpackets = self._data[:, :short_start].reshape(-1, whole_count, subpacket_bytes)
        gathered: Bytes = whole_subpackets[messages, np.minimum(positions, whole_count - 1)]
        gathered[positions >= whole_count] = 0
        is_short = positions == whole_count
        gathered[is_short, :short_bytes] = self._data[messages[is_short], short_start:]
        return gathered


def _combine_bins(bins: Bytes, answers: Bytes) -> None:
    """Write each query's answer, which is the sum of the bins with its bit. This spoils `bins`.

    The last query's bins are the upper half. Adding those to the lower half leaves the bins of a
    group without that query, and so on down.
    """
    queries, rows, subpacket_bytes = answers.shape
    bins = bins.reshape(rows, -1, subpacket_bytes)
    for bit in reversed(range(queries)):
        lower_count = (1 << bit) - 1  # bin 0 is left out
        upper_half = bins[:, lower_count : 2 * lower_count + 1]
        np.bitwise_xor.reduce(upper_half, axis=1, out=answers[bit])
        bins[:, :lower_count] ^= upper_half[:, 1:]
