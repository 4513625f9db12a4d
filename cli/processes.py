"""Real server processes on loopback, for the demo and the benchmarks."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

from pcbr.core.errors import PcbrError


class LocalServer(NamedTuple):
    address: str
    pid: int


@contextmanager
def local_servers(dataset: Path, count: int, *options: str) -> Iterator[list[LocalServer]]:
    command = [sys.executable, "-P", "-m", "pcbr.cli", "serve", "--listen=127.0.0.1:0", *options]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PCBR_")}
    with ExitStack() as stack:
        log = stack.enter_context(TemporaryFile("w+"))
        processes = []
        for _ in range(count):
            process = subprocess.Popen(
                [*command, dataset], stdout=subprocess.PIPE, stderr=log, text=True, env=environment
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        servers = []
        for process in processes:
            if not (process.stdout and (line := process.stdout.readline())):
                log.seek(0)
                raise PcbrError(f"a server did not start: {log.read().strip()}")
            servers.append(LocalServer(line.split()[-1], process.pid))
        yield servers
