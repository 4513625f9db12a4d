"""Run by test_real_cupy.py, in a process that has the real CuPy and NVRTC on its path."""

import ast
import importlib.util
import inspect
import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import cupy
import cupyx
from cupy_backends.cuda.libs import nvrtc

from pcbr.gpu_kernels.cuda import source

STAND_IN = Path(__file__).parents[1] / "support/kernels/cuda_stand_in"


def compile_for(architecture):
    program = nvrtc.createProgram(source.SOURCE, "kernels.cu", [], [])
    options = [*source.OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    finally:
        print(nvrtc.getProgramLog(program))
    assert nvrtc.getCUBIN(program)


def parameters(function):
    """Compiled functions may give their full signature only at the top of their docstring."""
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:
        names = []
    for listed in re.findall(r"^\s*[\w.]+\((.*)\)", function.__doc__ or "", re.MULTILINE)[:2]:
        names += re.findall(r"(\w+)(?:=[^,]*|: [^,]*)?(?:,|$)", listed)
    return list(dict.fromkeys(names))


def compare(ours, real, path, checked):
    """Every public name of the stand-in exists, and takes our parameters in our order."""
    for name, member in vars(ours).items():
        if name.startswith("_") and name != "__call__":
            continue
        theirs = getattr(real, name)
        checked.append(f"{path}.{name}")
        is_class = inspect.isclass(member) and name != "ndarray"
        if inspect.isfunction(member) or (is_class and not issubclass(member, Exception)):
            mine = [each for each in inspect.signature(member).parameters if each != "self"]
            expected = [each for each in parameters(theirs) if each in mine] if mine else []
            assert mine == expected, (path, name, mine, parameters(theirs))
        if inspect.isclass(member) or isinstance(member, SimpleNamespace):
            compare(member, theirs, f"{path}.{name}", checked)


def names():
    sys.path.append(str(STAND_IN))
    checked = []
    for real, file in (cupy, "cupy/__init__.py"), (cupyx, "cupyx.py"):
        assert not Path(real.__file__).is_relative_to(STAND_IN)
        spec = importlib.util.spec_from_file_location("stand_in", STAND_IN / file)
        spec.loader.exec_module(ours := importlib.util.module_from_spec(spec))
        compare(ours, real, real.__name__, checked)
    assert cupy.cuda.runtime.CUDARuntimeError(2).status == 2
    assert "MemoryAllocation" in str(cupy.cuda.runtime.CUDARuntimeError(2))
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    for file in Path(source.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            used = ast.unparse(node) if isinstance(node, ast.Attribute) else ""
            if used.startswith("cupy") and "(" not in used:
                assert used in checked, used
    print(json.dumps(checked))


if __name__ == "__main__":
    names() if sys.argv[1] == "names" else [compile_for(each) for each in sys.argv[1:]]
