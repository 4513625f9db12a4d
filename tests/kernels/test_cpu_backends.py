"""NumPy, and the C for every instruction set of this CPU and every method."""

import platform
from pathlib import Path

import pytest
from support.kernels.backend_suite import check, check_extents, each_case

from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.native import Method, NativeBackend, instruction_sets


@each_case
def test_numpy(case):
    check(NumpyBackend, case)


@each_case
@pytest.mark.parametrize("isa", instruction_sets())
@pytest.mark.parametrize("method", Method, ids=lambda method: method.name)
def test_native(case, isa, method):
    threads = 1 if method == Method.BEST else 3
    check(lambda data: NativeBackend(data, threads, isa, method), case)


def test_extents_on_numpy():
    check_extents(NumpyBackend)


@pytest.mark.parametrize("isa", instruction_sets())
@pytest.mark.parametrize("method", Method, ids=lambda method: method.name)
def test_extents_on_native(isa, method):
    check_extents(lambda data: NativeBackend(data, 2, isa, method))


@pytest.mark.skipif(platform.system() != "Linux", reason="reads /proc/cpuinfo")
def test_every_instruction_set_of_this_cpu_is_found():
    features = set(Path("/proc/cpuinfo").read_text().split())
    needs = {
        "sse2": {"sse2"},
        "avx2": {"avx2"},
        "avx512": {"avx512bw"},
        "gfni": {"avx512bw", "gfni"},
        "neon": {"asimd"},
    }
    assert instruction_sets() == [name for name, flags in needs.items() if flags <= features]
