"""Peak memory for a 1 GiB block of a 4 GiB dataset. Needs Linux and 10 GiB of disk."""

import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from time import sleep

from benchmarks.common import GIB, MIB, random_file, report, scratch
from pcbr.cli.processes import local_servers


def status_mib(pid: int, field: str) -> int:
    _, found, rest = Path(f"/proc/{pid}/status").read_text().partition(f"{field}:")
    return int(rest.split()[0]) // 1024 if found else 0


def peaks(words: Sequence[object], servers: Sequence[int] = ()) -> tuple[int, int]:
    """The command's resident peak, and the servers' beyond mapped files, sampled every 5 ms."""
    command = [sys.executable, "-m", "pcbr.cli", *map(str, words)]
    own = others = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            own = max(own, status_mib(process.pid, "VmHWM"))
            others = max([others, *(status_mib(pid, "RssAnon") for pid in servers)])
            sleep(0.005)
    assert process.returncode == 0
    return own, others


def main() -> None:
    with scratch() as folder:
        source = random_file(folder / "in", 4 * GIB)
        dataset = folder / "data"
        out = folder / "out"
        pack_mib, _ = peaks(["pack", source, "-o", dataset])
        rows = [("", "command", "server"), ("pack", str(pack_mib), "")]
        for scheme in "capacity", "compact":
            with local_servers(dataset, 2) as servers:
                words = ["get", "--offset=3GB", "--length=1GiB", "--scheme", scheme, "-o", out]
                words += [f"--server={server.address}" for server in servers]
                client, server = peaks(words, [server.pid for server in servers])
            rows.append((f"get, {scheme}", str(client), str(server)))
            with open(source, "rb") as original, open(out, "rb") as retrieved:
                original.seek(3 * 10**9)
                assert all(original.read(MIB) == retrieved.read(MIB) for _ in range(1024))
            out.unlink()
    report("Peak MiB for a 1 GiB block of a 4 GiB dataset", rows)


if __name__ == "__main__":
    main()
