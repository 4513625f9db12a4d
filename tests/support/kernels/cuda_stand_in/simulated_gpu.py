"""The machine behind the stand-in for CuPy. Tests set its state to provoke failures."""

import hashlib
import os
import re
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

POISON = 0xA5  # what unwritten memory holds


class CudaError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class Machine:
    def __init__(self):
        self.reset()

    def reset(self):
        self.devices = 3
        self.sanitizers = "address,undefined"
        self.memory_bytes = 1 << 30
        self.used, self.peak = [0] * self.devices, 0
        self.edit_source = lambda source: source
        self.launches, self.uploads, self.overlapped = [], [], False
        self.busy_streams = set()
        self.broken = False
        self.report = ""
        self.driver, self.freed_by, self.unhung = 13000, [], threading.Event()
        self.unhung.set()

    def count(self):
        if self.driver < 13000:
            raise CudaError(35)
        return self.devices

    def check(self):
        """A fatal error is sticky. A file can cause one, for tests in another process."""
        if self.broken or os.path.exists(os.environ.get("STAND_IN_BREAKER", "")):
            self.broken = True
            raise CudaError(700)


machine = Machine()


@cache
def _build(source, sanitizers):
    cases = ""
    for name, body in re.findall(r"__global__ void \S+\s+(\w+)\((.*?)\n}", source, re.S):
        shares_memory = int("__shared__" in body)
        cases += f'if (!strcmp(words[1], "{name}")) return serve({name}, {shares_memory});'
    header = Path(__file__).with_name("cuda_on_cpu.h").read_text()
    text = f"{header}\n{source}\nint main(int, char **words) {{ {cases} }}"
    digest = hashlib.sha256((text + sanitizers).encode()).hexdigest()
    program = Path(os.environ["STAND_IN_BUILDS"]) / digest
    if not program.exists():
        options = "-std=c++17", "-O1", "-g1", "-pthread", "-fno-sanitize-recover=all"
        draft = f"{program}.{os.getpid()}"
        command = ["g++", *options, f"-fsanitize={sanitizers}", "-xc++", "-", "-o", draft]
        subprocess.run(command, input=text, text=True, check=True)
        os.replace(draft, program)
    return program


_lock, _processes = threading.Lock(), {}


def execute(source, name, grid, block, arguments, written):
    """Runs one launch to its end. `arguments` are ints and the host copies of device arrays."""
    with _lock:
        key = _build(source, machine.sanitizers), name
        if key not in _processes:
            pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
            _processes[key] = subprocess.Popen(["setarch", "-R", *key], **pipes)
        process = _processes[key]
        process.stdin.write(np.array([*grid, *block], "<u4").tobytes())
        for argument in arguments:
            is_array = isinstance(argument, np.ndarray)
            process.stdin.write(np.int64(argument.nbytes if is_array else argument).tobytes())
            process.stdin.write(argument.tobytes() if is_array else b"")
        process.stdin.flush()
        for array in written:
            process.stdout.readinto(array)
        if process.stdout.read(1) != b".":
            machine.report = _processes.pop(key).communicate()[1].decode()
            machine.broken = True
        machine.check()
