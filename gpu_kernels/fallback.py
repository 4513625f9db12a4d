"""The back end in NumPy, for machines with neither a GPU nor a C compiler.

Everything is a sparse sum: gather a cache's worth of subpackets, and add them to as many totals.
A batch goes through it in groups of k queries. Each subpacket is added once, to the one of 2^k
buckets that says which of the k take it, and an answer is the sum of half of the buckets.
"""

from collections.abc import Sequence

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes, Numbers, ceil_div
from pcbr.core.query import SelectionQuery, SparseQuery, row_bytes
from pcbr.gpu_kernels.backend import CpuBackend

_GATHER_BYTES = 256 << 10  # what one NumPy call handles: large against its overhead, small for L2
_BUCKET_BYTES = 16 << 20


class NumpyBackend(CpuBackend):
    name = "numpy"

    def select(self, queries: Sequence[SelectionQuery]) -> Bytes:
        first = queries[0]
        width = row_bytes(first, self._data.shape[1])
        out = np.empty((len(queries), first.rows, width), np.uint8)
        size = self._group_size(first, len(queries), width)
        step = max(1, _BUCKET_BYTES // (width << size))
        for row in range(0, first.rows, step):
            part = first.part(row, min(step, first.rows - row))
            for number in range(0, len(queries), size):
                group = queries[number : number + size]
                buckets = self.sparse(self._bucket_query(part, group))
                _combine(buckets, out[number : number + size, row : row + step])
        return out

    def _group_size(self, query: SelectionQuery, count: int, width: int) -> int:
        """The k at which the batch makes the fewest additions."""
        terms = ceil_div(len(self._data), query.block_length) * query.subpackets
        skipped = query.subpackets / (query.subpackets + 1)

        def additions(size: int) -> float:
            return ceil_div(count, size) * (terms * (1 - skipped**size) + 4 * ((1 << size) - 2))

        sizes = [size for size in range(2, min(count, 15) + 1) if width << size <= _BUCKET_BYTES]
        return min([1, *sizes], key=additions)

    def _bucket_query(self, part: SelectionQuery, group: Sequence[SelectionQuery]) -> SparseQuery:
        """For each row of `part`, its buckets from 1 on. Nobody needs bucket 0."""
        count, step, subpackets = len(self._data), part.block_length, part.subpackets
        columns = (part.first_column + np.arange(part.rows)) % step
        messages = columns[:, None] + np.arange(0, count, step)
        rows, levels = np.nonzero(messages < count)
        messages = messages[rows, levels]
        takers = np.zeros((len(messages), subpackets), np.uint16)
        for bit, query in enumerate(group):
            digits = packing.unpack(query.digits, query.width, 0, count).take(messages)
            takers |= (digits[:, None] == np.arange(1, subpackets + 1)) * np.uint16(1 << bit)
        taken = np.flatnonzero(takers)
        which, positions = np.divmod(taken, subpackets)
        per_row = (1 << len(group)) - 1
        buckets = rows[which] * per_row + takers.reshape(-1)[taken].astype(np.int64) - 1
        numbers = (messages[which] * subpackets + positions)[np.argsort(buckets, kind="stable")]
        lengths = np.bincount(buckets, minlength=part.rows * per_row)
        return SparseQuery(subpackets, np.append(0, lengths.cumsum()), numbers)

    def sparse(self, query: SparseQuery) -> Bytes:
        """Rows of equal length are summed side by side. A few long ones are dealt into lanes."""
        width = row_bytes(query, self._data.shape[1])
        out = np.zeros((query.rows, width), np.uint8)
        at_once = max(1, _GATHER_BYTES // width)
        lengths = np.diff(query.bounds)
        for length in np.unique(lengths[lengths > 0]).tolist():
            alike = np.flatnonzero(lengths == length)
            for first in range(0, len(alike), at_once):
                rows = alike[first : first + at_once]
                terms = query.numbers[query.bounds[rows] + np.arange(length)[:, None]]
                lanes = at_once // len(rows)
                totals = self._gather(terms[:lanes], query.subpackets, width).copy()
                for term in range(lanes, length, lanes):
                    more = self._gather(terms[term : term + lanes], query.subpackets, width)
                    totals[: len(more)] ^= more
                out[rows] = np.bitwise_xor.reduce(totals) if len(totals) > 1 else totals[0]
        return out

    def _gather(self, numbers: Numbers, subpackets: int, width: int) -> Bytes:
        message_bytes = self._data.shape[1]
        if subpackets * width == message_bytes:
            flat = self._data.reshape(-1, width)
            return flat[numbers.item(), None, None] if numbers.size == 1 else flat.take(numbers, 0)
        messages, positions = np.divmod(numbers, subpackets)
        whole, rest = divmod(message_bytes, width)
        uncut = self._data[:, : whole * width].reshape(-1, whole, width)
        gathered: Bytes = uncut[messages, np.minimum(positions, whole - 1)]
        gathered[positions >= whole] = 0
        cut = positions == whole
        gathered[cut, :rest] = self._data[messages[cut], whole * width :]
        return gathered


def _combine(buckets: Bytes, out: Bytes) -> None:
    """The last query takes the upper half of the buckets, which then joins the lower half."""
    queries, rows, width = out.shape
    buckets = buckets.reshape(rows, -1, width)
    for bit in reversed(range(queries)):
        lower = (1 << bit) - 1
        np.bitwise_xor.reduce(buckets[:, lower : 2 * lower + 1], axis=1, out=out[bit])
        buckets[:, :lower] ^= buckets[:, lower + 1 : 2 * lower + 1]
