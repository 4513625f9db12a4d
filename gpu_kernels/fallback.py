"""The back end in NumPy, for machines with neither a GPU nor a C compiler."""

from collections.abc import Sequence

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes, Numbers
from pcbr.core.query import SelectionQuery, SparseQuery, row_bytes
from pcbr.gpu_kernels.backend import Kernels

_GATHER_BYTES = 256 << 10  # what one NumPy call handles: large against its overhead, small for L2


def _words(array: Bytes) -> Bytes:
    return array.view(np.uint64) if array.shape[-1] % 8 == 0 else array


class NumpyBackend(Kernels):
    name = "numpy"

    def __init__(self, data: Bytes) -> None:
        self._data = data

    def select(self, queries: Sequence[SelectionQuery]) -> Bytes:
        return np.stack([self.sparse(self._as_sparse(query)) for query in queries])

    def _as_sparse(self, query: SelectionQuery) -> SparseQuery:
        count, step = len(self._data), query.block_length
        columns = (query.first_column + np.arange(query.rows)) % step
        messages = columns[:, None] + np.arange(0, count, step)
        digits = np.append(packing.unpack(query.digits, query.width, 0, count), np.uint8(0))
        chosen = digits.take(messages, mode="clip")
        taken = chosen > 0
        bounds = np.append(0, taken.sum(axis=1).cumsum())
        numbers = messages[taken] * query.subpackets + chosen[taken].astype(np.int64) - 1
        return SparseQuery(query.subpackets, bounds, numbers)

    def sparse(self, query: SparseQuery) -> Bytes:
        """Rows of equal length are summed together, as many at a time as fit the cache."""
        width = row_bytes(query, self._data.shape[1])
        out = np.zeros((query.rows, width), np.uint8)
        at_once = max(1, _GATHER_BYTES // width)
        lengths = np.diff(query.bounds)
        for length in np.unique(lengths[lengths > 0]).tolist():
            alike = np.flatnonzero(lengths == length)
            together = max(1, at_once // length)
            for first in range(0, len(alike), together):
                rows = alike[first : first + together]
                terms = query.numbers[query.bounds[rows] + np.arange(length)[:, None]]
                out[rows] = self._sum(terms, query.subpackets, width, at_once).view(np.uint8)
        return out

    def _sum(self, terms: Numbers, subpackets: int, width: int, at_once: int) -> Bytes:
        """For each column of `terms`, the sum of the subpackets that it names."""
        total = _words(np.zeros((terms.shape[1], width), np.uint8))
        for first in range(0, len(terms), at_once):
            gathered = self._gather(terms[first : first + at_once], subpackets, width)
            total ^= np.bitwise_xor.reduce(_words(gathered), axis=0)
        return total

    def _gather(self, numbers: Numbers, subpackets: int, width: int) -> Bytes:
        message_bytes = self._data.shape[1]
        if subpackets * width == message_bytes:
            return self._data.reshape(-1, width).take(numbers, axis=0)
        messages, positions = np.divmod(numbers, subpackets)
        whole, rest = divmod(message_bytes, width)
        subpacket_view = self._data[:, : whole * width].reshape(-1, whole, width)
        gathered: Bytes = subpacket_view[messages, np.minimum(positions, whole - 1)]
        gathered[positions >= whole] = 0
        cut = positions == whole
        gathered[cut, :rest] = self._data[messages[cut], whole * width :]
        return gathered
