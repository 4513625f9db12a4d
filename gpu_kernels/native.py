"""The back end in C. The kernels, and the choice between them, are in `c/`."""

from collections.abc import Sequence
from enum import IntEnum
from threading import get_ident

import numpy as np

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import Query, SelectionQuery, SparseQuery, row_bytes
from pcbr.gpu_kernels.backend import SMALL_PASS_BYTES, CpuBackend
from pcbr.gpu_kernels.costs import Costs

try:
    from pcbr.gpu_kernels import _native
except ImportError:
    BUILT = False
else:
    BUILT = True


class Method(IntEnum):
    """How selections are multiplied. It mirrors `enum method` in c/product.h."""

    BEST = 0  # whichever of the two below is estimated to be faster
    DIRECT = 1  # each query reads the subpackets that it takes
    SHARED = 2  # all queries share one read of every subpacket


def instruction_sets() -> list[str]:
    """List the instruction sets that the kernels can use on this CPU, slowest first."""
    if not BUILT:
        return []
    names: list[str] = []
    while True:
        name = _native.isa_name(len(names))
        if name is None:
            return names
        names.append(name)


def scan(data: Bytes) -> int:
    """Read `data` once, on one thread. Benchmarks give their times as multiples of this.

    The result means nothing, except that the read cannot be optimised away.
    """
    if not BUILT:
        return int(data.max())
    fastest_isa = len(instruction_sets()) - 1
    return _native.scan(data, fastest_isa)


class NativeBackend(CpuBackend):
    """Answers with the C kernels. Only tests and benchmarks choose `isa` or `method`."""

    def __init__(
        self, data: Bytes, threads: int, isa: str | None = None, method: Method = Method.BEST
    ) -> None:
        names = instruction_sets()
        if not names:
            raise BackendError(
                "the native kernels were not built; install a C compiler, then pcbr again"
            )
        super().__init__(data)
        isa = isa or names[-1]
        self.name = f"native ({isa})"
        self._isa = names.index(isa)
        self._threads = threads
        self._method = method
        self.lanes = threads
        self.costs = Costs(*_native.isa_costs(self._isa))
        self._passing_threads: set[int] = set()  # shared with all that `over` returns

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        self._passing_threads.add(get_ident())
        try:
            return super().answer(queries)
        finally:
            self._passing_threads.remove(get_ident())

    def _share_of_threads(self) -> int:
        """Count the threads for this pass. Small passes that run at once divide them."""
        if self._data.nbytes > SMALL_PASS_BYTES:
            return self._threads
        return ceil_div(self._threads, max(1, len(self._passing_threads)))

    def select(self, queries: Sequence[SelectionQuery]) -> Bytes:
        shape = queries[0]
        answers = self._empty_answers(shape, len(queries))
        digits = np.concatenate([query.digits for query in queries])
        _native.multiply_selection(
            self._data,
            self._sizes(shape),
            answers,
            shape.block_length,
            shape.first_column,
            len(queries),
            digits,
            self._method,
        )
        return answers

    def sparse(self, query: SparseQuery) -> Bytes:
        answers = self._empty_answers(query, 1)
        bounds = np.require(query.bounds, np.int64, ["C_CONTIGUOUS", "ALIGNED"])
        numbers = np.require(query.numbers, np.int64, ["C_CONTIGUOUS", "ALIGNED"])
        _native.multiply_sparse(self._data, self._sizes(query), answers, bounds, numbers)
        return answers.reshape(answers.shape[1:])

    def _sizes(self, query: Query) -> tuple[int, int, int, int, int, int]:
        """Return the numbers of `struct product` in c/product.h, in its order."""
        messages, message_bytes = self._data.shape
        threads = self._share_of_threads()
        return messages, message_bytes, query.subpackets, query.rows, self._isa, threads

    def _empty_answers(self, query: Query, count: int) -> Bytes:
        subpacket_bytes = row_bytes(query, self._data.shape[1])
        return np.empty((count, query.rows, subpacket_bytes), np.uint8)
