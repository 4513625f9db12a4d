"""Counts the instructions of the CUDA kernels' inner loops, for the estimate in docs/gpu.md.

It needs no GPU, only NVRTC and nvdisasm, which `make .venv/cuda` installs.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from tempfile import NamedTemporaryFile

from common import report

from pcbr.gpu_kernels.cuda import source

PACKAGES = Path(__file__).parents[1] / ".venv/cuda"
COMPILE = """import sys
from cupy_backends.cuda.libs import nvrtc
program = nvrtc.createProgram(sys.stdin.read(), "product.cu", [], [])
nvrtc.compileProgram(program, sys.argv[1:])
sys.stdout.buffer.write(nvrtc.getCUBIN(program) + bytes(1))  # CuPy drops the last zero"""


def disassembly(architecture: int) -> str:
    paths = {"PYTHONPATH": str(PACKAGES), "LD_LIBRARY_PATH": str(PACKAGES / "nvidia/cu13/lib")}
    command = [sys.executable, "-c", COMPILE, *source.OPTIONS, f"-arch=sm_{architecture}"]
    with NamedTemporaryFile() as cubin:
        text = source.SOURCE.encode()
        subprocess.run(command, input=text, stdout=cubin, env=os.environ | paths, check=True)
        tool = next(PACKAGES.rglob("nvdisasm"))
        return subprocess.check_output([tool, "--print-code", cubin.name], text=True)


def inner_loops(code: str) -> list[list[str]]:
    """The instructions from a label to a branch back to it, if they load data and hold no loop."""
    instructions, labels, loops = [], {}, []
    for line in code.splitlines():
        if label := re.fullmatch(r"(\.L_x_\d+):", line.strip()):
            labels[label[1]] = len(instructions)
        elif found := re.match(r"\s*/\*[0-9a-f]+\*/\s*(.*?)\s*;", line):
            instructions.append(found[1])
            if (target := re.search(r"BRA.*\((\.L_x_\d+)\)", line)) and target[1] in labels:
                loops.append(range(labels[target[1]], len(instructions)))
    inner = [one for one in loops if not any(o != one and o.start in one for o in loops)]
    bodies = [instructions[loop.start : loop.stop] for loop in inner]
    return [body for body in bodies if any(map(loads_data, body))]


def loads_data(instruction: str) -> bool:
    return bool(re.search(r"LDG\S*\.128", instruction))


def issued_before_any_is_used(body: list[str]) -> int:
    pending: set[int] = set()
    for count, instruction in enumerate(body):
        registers = [int(number) for number in re.findall(r"\bR(\d+)", instruction)]
        if pending & set(registers[1:]):
            return sum(map(loads_data, body[:count]))
        if loads_data(instruction):
            pending.update(range(registers[0], registers[0] + 4))
    return sum(map(loads_data, body))


def main() -> None:
    rows = [
        ["kernel", "card", "instructions", "of them integer", "loads of data", "in flight together"]
    ]
    for card, architecture in ("A100", 80), ("H100", 90):
        for name, code in re.findall(
            r"\n\.text\.(\w+):(.*?)(?=\n//-{5}|\Z)", disassembly(architecture), re.S
        ):
            for body in inner_loops(code):
                integer = sum(
                    not re.search(r"\b(LD\w*|BRA|IMAD|U[A-Z]+|BSSY|BSYNC)\b", i) for i in body
                )
                counts = (
                    len(body),
                    integer,
                    sum(map(loads_data, body)),
                    issued_before_any_is_used(body),
                )
                rows.append([name, card, *map(str, counts)])
    report("One turn of each inner loop", rows)


if __name__ == "__main__":
    main()
