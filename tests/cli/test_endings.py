"""Commands that are interrupted as they start, or that run out of memory or temporary space."""

import sys

import pytest
from support.processes.running import fails, pcbr

# Python prints and drops an exception in a finalizer, and every import runs some.
INTERRUPTED = """import runpy, signal, sys
class Interrupter:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)
def interrupt(event, details):
    if event == "import" and details[0] == {module!r}:
        Interrupter()
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(interrupt)
runpy.run_module("pcbr.cli", run_name="__main__")"""

SHORT_OF_MEMORY = """import resource, runpy, psutil, pcbr.cli.commands.bench
limit = psutil.Process().memory_info().vms + (100 << 20)
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
runpy.run_module("pcbr.cli", run_name="__main__")"""

SHORT_OF_SPACE = """import resource, runpy
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
runpy.run_module("pcbr.cli", run_name="__main__")"""


def python(program):
    return [sys.executable, "-B", "-P", "-c", program]


@pytest.mark.parametrize(
    ("module", "words"),
    [
        ("argparse", ["--help"]),
        ("numpy", ["plan"]),
        ("dask", ["serve", "missing", "--cluster=not-an-address"]),
    ],
)
def test_ctrl_c_during_an_import(module, words):
    result = pcbr(*words, launcher=python(INTERRUPTED.format(module=module)))
    assert (result.returncode, result.stderr) == (130, "")


def test_bench_out_of_memory():
    line = fails("bench", "--size=200MiB", launcher=python(SHORT_OF_MEMORY))
    assert "out of memory" in line and "--size" in line


@pytest.mark.parametrize("words", [[], [sys.executable]], ids=["copying", "packing"])
def test_the_demo_names_a_full_temporary_folder(tmp_path, words):
    line = fails("demo", *words, env={"TMPDIR": str(tmp_path)}, launcher=python(SHORT_OF_SPACE))
    assert f"{tmp_path} " in line and "TMPDIR" in line and not list(tmp_path.iterdir())
