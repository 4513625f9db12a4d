"""Counts the instructions of the CUDA kernels' inner loops, for the estimate in docs/gpu.md.

It needs no GPU, only NVRTC and nvdisasm, which `make .venv/cuda` installs.
"""

import os
import re
import subprocess
import sys
from tempfile import NamedTemporaryFile
from typing import NamedTuple

from benchmarks.common import ROOT, report
from pcbr.gpu_kernels.cuda import source

PACKAGES = ROOT / ".venv/cuda"
COMPILE = """import sys
from cupy_backends.cuda.libs import nvrtc
program = nvrtc.createProgram(sys.stdin.read(), "kernels.cu", [], [])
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
    instructions = []
    labels = {}
    loops = []
    for line in code.splitlines():
        label = re.fullmatch(r"(\.L_x_\d+):", line.strip())
        instruction = re.match(r"\s*/\*[0-9a-f]+\*/\s*(.*?)\s*;", line)
        if label:
            labels[label[1]] = len(instructions)
        elif instruction:
            instructions.append(instruction[1])
            branch = re.search(r"BRA.*\((\.L_x_\d+)\)", line)
            if branch and branch[1] in labels:
                loops.append(range(labels[branch[1]], len(instructions)))

    def holds_another(loop: range) -> bool:
        return any(other != loop and other.start in loop for other in loops)

    bodies = [instructions[loop.start : loop.stop] for loop in loops if not holds_another(loop)]
    return [body for body in bodies if any(map(loads_data, body))]


def is_integer(instruction: str) -> bool:
    return not re.search(r"\b(LD\w*|STS|BAR|BRA|IMAD|U[A-Z]+|BSSY|BSYNC)\b", instruction)


def loads_data(instruction: str) -> bool:
    return bool(re.search(r"LDG\S*\.128", instruction))


def uses_shared_memory(instruction: str) -> bool:
    return bool(re.search(r"\b(LDS|STS)\b", instruction))


def issued_before_any_is_used(body: list[str]) -> int:
    pending: set[int] = set()
    for count, instruction in enumerate(body):
        registers = [int(number) for number in re.findall(r"\bR(\d+)", instruction)]
        if pending & set(registers[1:]):
            return sum(map(loads_data, body[:count]))
        if loads_data(instruction):
            pending.update(range(registers[0], registers[0] + 4))
    return sum(map(loads_data, body))


class Loop(NamedTuple):
    """The counts for one turn of an inner loop."""

    instructions: int
    integer: int
    shared_memory: int  # loads and stores, each of 16 bytes for a thread
    loads: int
    in_flight: int


def count_loops(architecture: int) -> dict[tuple[str, str], Loop]:
    """Count each kernel's two loops, by its name and "aligned" or "unaligned".

    The unaligned one is not always the longer. It is the one with funnel shifts.
    """
    kernels = re.findall(r"\n\.text\.(\w+):(.*?)(?=\n//-{5}|\Z)", disassembly(architecture), re.S)
    loops = {}
    for name, code in kernels:
        for body in inner_loops(code):
            shifts = any("SHF.R.W" in instruction for instruction in body)
            key = (name, "unaligned" if shifts else "aligned")
            if key in loops:
                raise ValueError(f"cannot tell the loops of {name} apart")
            loops[key] = Loop(
                instructions=len(body),
                integer=sum(map(is_integer, body)),
                shared_memory=sum(map(uses_shared_memory, body)),
                loads=sum(map(loads_data, body)),
                in_flight=issued_before_any_is_used(body),
            )
    return loops


def main() -> None:
    counted = ["instructions", "integer", "shared memory", "loads of data", "in flight together"]
    rows = [["kernel", "subpackets", "card", *counted]]
    for card, architecture in ("A100", 80), ("H100", 90):
        for key, loop in sorted(count_loops(architecture).items()):
            rows.append([*key, card, *map(str, loop)])
    report("One turn of each inner loop", rows)


if __name__ == "__main__":
    main()
