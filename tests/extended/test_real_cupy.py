"""What the real CuPy and NVRTC can tell with no GPU. `make test-extended` installs them."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support.processes.running import ROOT, Server, fails

from pcbr.gpu_kernels.cuda import source

ARCHITECTURES = [75, 80, 86, 89, 90, 100, 120]


@pytest.fixture(autouse=True)
def real_cupy(monkeypatch):
    packages = ROOT / ".venv/cuda"
    monkeypatch.setenv("PYTHONPATH", str(packages))
    monkeypatch.setenv("LD_LIBRARY_PATH", str(packages / "nvidia/cu13/lib"))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def ask(*words):
    command = [sys.executable, Path(__file__).with_name("real_cupy.py"), *map(str, words)]
    return subprocess.check_output(command, text=True)


def test_nvrtc_compiles_every_kernel_without_spills():
    log = ask(*ARCHITECTURES)
    compiled = re.findall(r"Compiling entry function '(\w+)' for 'sm_(\d+)'", log)
    assert sorted(compiled) == sorted((k, str(a)) for k in source.KERNELS for a in ARCHITECTURES)
    spills = re.findall(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log
    )
    assert len(spills) >= len(compiled) and set(spills) == {("0", "0", "0")}
    assert "warning" not in log


@pytest.mark.parametrize("architecture", [80, 90])
def test_64_queries_take_at_most_600_instructions_for_2_kib(architecture):
    """In one turn, the four warps of 64 queries cover 8 KiB, so that is one warp's turn."""
    script = f"""from benchmarks.kernels.gpu_loops import count_loops
loop = count_loops({architecture})["select_wide", "aligned"]
print(loop.instructions, loop.shared_memory)"""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment)
    instructions, shared_memory = map(int, output.split())
    assert shared_memory == 16 + 64  # so the loop builds a table, and makes all its look-ups
    assert instructions <= 600


def test_the_host_code_and_the_stand_in_use_only_real_names_and_keywords():
    checked = json.loads(ask("names"))
    assert {"cupy.ndarray.get", "cupy.RawKernel.__call__", "cupyx.empty_pinned"} <= set(checked)


def test_with_no_driver(shared):
    with Server(shared.dataset) as server:
        assert server.address
        assert "no usable NVIDIA driver" in server.log and "on the native" in server.log
    assert "no usable NVIDIA driver" in fails(
        "serve", shared.dataset, "--listen=127.0.0.1:0", "--backend=cuda"
    )


def test_with_a_home_that_cannot_be_written(shared):
    with Server(shared.dataset, env={"HOME": "/proc/nowhere"}) as server:
        assert server.address and "no usable NVIDIA driver" in server.log
