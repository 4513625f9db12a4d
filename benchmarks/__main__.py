"""Runs the named benchmarks, or all of them, and prints how long each took.

Each gets a process of its own, since some patch pcbr or take most of the machine's memory.
"""

import subprocess
import sys
from time import monotonic

MODULES = {
    "kernels": "benchmarks.kernels.cpu",
    "batches": "benchmarks.kernels.batches",
    "many_readers": "benchmarks.servers.many_readers",
    "end_to_end": "benchmarks.reads.end_to_end",
    "first_read": "benchmarks.links.first_read",
    "home_link": "benchmarks.links.home_link",
    "jobs": "benchmarks.links.jobs",
    "regions": "benchmarks.links.regions",
    "regions_on_disk": "benchmarks.links.regions_on_disk",
    "records": "benchmarks.links.records",
    "browser": "benchmarks.reads.browser",
    "cluster": "benchmarks.servers.cluster",
    "memory": "benchmarks.reads.memory",
    "timing": "benchmarks.reads.timing",
    "call_cost": "benchmarks.servers.call_cost",
    "gpu_loops": "benchmarks.kernels.gpu_loops",
}


def main(names: list[str]) -> None:
    for name in names:
        if name not in MODULES:
            sys.exit(f"there is no benchmark {name!r}; choose from {', '.join(MODULES)}")
    for name in names or MODULES:
        began = monotonic()
        status = subprocess.call([sys.executable, "-m", MODULES[name]])
        seconds = monotonic() - began
        if status != 0:
            sys.exit(f"{name} failed after {seconds:.0f} s")
        print(f"\n{name} took {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
