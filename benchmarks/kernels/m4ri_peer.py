"""The peer: M4RI's mzd_mul on the same matrices. Converting to and from its layout is not timed."""

import ctypes
import subprocess
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.geometry import Bytes
from pcbr.core.query import SelectionQuery

Pointer = ctypes.c_void_p


def load(folder: Path) -> ctypes.CDLL:
    source = Path(__file__).with_suffix(".c")
    library = folder / "peer.so"
    link = "-Wl,--no-as-needed", "-lm4ri"
    if subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, *link]).returncode:
        raise SystemExit("cannot build against M4RI; install Debian's libm4ri-dev")
    m4ri = ctypes.CDLL(str(library))
    m4ri.mzd_init.restype = m4ri.peer_row.restype = Pointer
    return m4ri


class Matrix:
    def __init__(self, m4ri: ctypes.CDLL, rows: Bytes) -> None:
        self.m4ri = m4ri
        self.shape = rows.shape
        self.pointer = Pointer(m4ri.mzd_init(len(rows), 8 * rows.shape[1]))
        for number, row in enumerate(rows):
            ctypes.memmove(m4ri.peer_row(self.pointer, number), row.ctypes.data, len(row))

    def row(self, number: int) -> bytes:
        return ctypes.string_at(self.m4ri.peer_row(self.pointer, number), self.shape[1])

    def __del__(self) -> None:
        self.m4ri.mzd_free(self.pointer)


class Product:
    """Queries for two servers: one multiplication for each column of messages."""

    def __init__(self, columns: Sequence[Matrix], queries: Sequence[SelectionQuery]) -> None:
        self._m4ri = columns[0].m4ri
        fold = len(columns)
        height, message_bytes = columns[0].shape
        bits = np.stack([packing.unpack(query.digits, 1, 0, height * fold) for query in queries])
        self._operands = []
        for number, column in enumerate(columns):
            answers = Matrix(self._m4ri, np.zeros((len(queries), message_bytes), np.uint8))
            packed_bits = np.packbits(bits[:, number::fold].copy(), axis=1, bitorder="little")
            self._operands.append((answers, Matrix(self._m4ri, packed_bits), column))

    def multiply(self) -> None:
        for out, left, right in self._operands:
            self._m4ri.mzd_mul(out.pointer, left.pointer, right.pointer, 0)

    def answer(self, number: int) -> bytes:
        return b"".join(out.row(number) for out, _, _ in self._operands)
