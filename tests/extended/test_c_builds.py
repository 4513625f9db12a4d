"""The suite on other builds of the C: under sanitizers, for aarch64, and for emulated AVX-512."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from support.kernels.backend_suite import CASES, check, enough_for_threads
from support.processes.running import ROOT

from pcbr.core.query import row_bytes
from pcbr.gpu_kernels.backend import CpuBackend
from pcbr.gpu_kernels.native import Method, instruction_sets

HERE, SOURCE = Path(__file__).parent, ROOT / "gpu_kernels/c"
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
EMULATE = [f"-I{HERE}/emulated_avx512", "-include", "immintrin.h", "-Wno-psabi"]
FIXED_LAYOUT = ["setarch", "-R"]  # older sanitizers fail on kernels that randomise addresses widely

# The compiler, what runs the result, the instruction sets to try, and the cases.
BUILDS = {
    "asan-ubsan": (["gcc", "-O1", *SANITIZE], FIXED_LAYOUT, instruction_sets(), CASES),
    "tsan": (["gcc", "-O1", "-fsanitize=thread"], FIXED_LAYOUT, ["sse2"], [enough_for_threads]),
    "aarch64": (["aarch64-linux-gnu-gcc", "-O3", "-static"], ["qemu-aarch64"], ["neon"], CASES),
    "emulated": (["gcc", "-O1", *EMULATE, SANITIZE[0]], FIXED_LAYOUT, ["avx512", "gfni"], CASES),
}


class Driven(CpuBackend):
    def __init__(self, process, data, isa, method):
        self._process, self._data, self._isa, self._method = process, data, isa, method

    def _run_driver(self, query, count, columns, payload):
        out = np.empty((count, query.rows, row_bytes(query, self._data.shape[1])), np.uint8)
        head = [*self._data.shape, query.subpackets, query.rows, self._isa, 3, *columns, count]
        head += self._method, payload.nbytes, out.size
        for array in np.array(head, "<u8"), self._data, payload:
            self._process.stdin.write(array.tobytes())
        self._process.stdin.flush()
        assert self._process.stdout.readinto(out) == out.size, "the kernel crashed"
        return out

    def select(self, queries):
        first, digits = queries[0], np.concatenate([query.digits for query in queries])
        return self._run_driver(
            first, len(queries), (first.block_length, first.first_column), digits
        )

    def sparse(self, query):
        return self._run_driver(query, 1, (0, 0), np.append(query.bounds, query.numbers))[0]


@pytest.mark.parametrize(("compiler", "runner", "isas", "cases"), BUILDS.values(), ids=BUILDS)
def test_build(tmp_path, compiler, runner, isas, cases):
    sources = [path for path in SOURCE.glob("*.c") if path.name != "module.c"]
    options = "-std=gnu11", "-pthread", "-Wall", "-Wextra", "-Werror", f"-I{SOURCE}"
    program = tmp_path / "driver"
    build = [*compiler, *options, *sources, HERE / "kernel_driver.c", "-o", program]
    subprocess.run(build, check=True)
    names = subprocess.check_output([*runner, program, "list"], text=True).split()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*runner, program], **pipes) as process:
        for isa in map(names.index, isas):
            for method in Method.DIRECT, Method.SHARED:
                for case in cases:
                    check(lambda data, i=isa, m=method: Driven(process, data, i, m), case)
    assert process.returncode == 0
