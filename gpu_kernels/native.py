"""The back end in C. The kernels, and the choice between them, are in `c/`."""

from collections.abc import Sequence
from enum import IntEnum
from itertools import count

import numpy as np

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Bytes
from pcbr.core.query import Query, SelectionQuery, SparseQuery, row_bytes
from pcbr.gpu_kernels.backend import CpuBackend

try:
    from pcbr.gpu_kernels import _native
except ImportError:
    BUILT = False
else:
    BUILT = True


class Method(IntEnum):
    """`enum method` in product.h."""

    BEST = 0
    DIRECT = 1
    SHARED = 2


def instruction_sets() -> list[str]:
    """The instruction sets that this CPU runs, worst first."""
    names: list[str] = []
    for number in count():
        if not BUILT or (name := _native.isa_name(number)) is None:
            break
        names.append(name)
    return names


def scan(data: Bytes) -> int:
    """One single-threaded streaming read: the yardstick of the benchmarks."""
    return _native.scan(data, len(instruction_sets()) - 1) if BUILT else int(data.max())


class NativeBackend(CpuBackend):
    def __init__(
        self, data: Bytes, threads: int, isa: str | None = None, method: Method = Method.BEST
    ) -> None:
        if not (names := instruction_sets()):
            raise BackendError(
                "the native kernels were not built; install a C compiler, then pcbr again"
            )
        super().__init__(data)
        self._isa = names.index(isa or names[-1])
        self._threads, self._method = threads, method
        self.name = f"native ({names[self._isa]})"

    def _prepare(
        self, query: Query, answers: int
    ) -> tuple[tuple[int, int, int, int, int, int], Bytes]:
        messages, message_bytes = self._data.shape
        sizes = messages, message_bytes, query.subpackets, query.rows, self._isa, self._threads
        return sizes, np.empty((answers, query.rows, row_bytes(query, message_bytes)), np.uint8)

    def select(self, queries: Sequence[SelectionQuery]) -> Bytes:
        first = queries[0]
        sizes, out = self._prepare(first, len(queries))
        digits = np.concatenate([query.digits for query in queries])
        columns = first.block_length, first.first_column
        _native.multiply_selection(
            self._data, sizes, out, *columns, len(queries), digits, self._method
        )
        return out

    def sparse(self, query: SparseQuery) -> Bytes:
        sizes, out = self._prepare(query, 1)
        bounds, numbers = (
            np.require(a, np.int64, ["C", "A"]) for a in (query.bounds, query.numbers)
        )
        _native.multiply_sparse(self._data, sizes, out, bounds, numbers)
        return out.reshape(out.shape[1:])
