"""Real server processes on loopback, for the demo and the benchmarks."""

import os
import re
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
    web: str | None  # the URL of --web


@contextmanager
def local_servers(dataset: Path, count: int, *options: str) -> Iterator[list[LocalServer]]:
    command = [sys.executable, "-P", "-m", "pcbr.cli", "serve", "--listen=127.0.0.1:0", *options]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PCBR_")}
    with ExitStack() as stack:
        started = []
        for _ in range(count):
            log = stack.enter_context(TemporaryFile("a+"))
            process = subprocess.Popen(
                [*command, dataset], stdout=subprocess.PIPE, stderr=log, text=True, env=environment
            )
            started.append((stack.enter_context(process), log))
            stack.callback(process.kill)
        servers = []
        for process, log in started:
            line = process.stdout.readline() if process.stdout else ""
            log.seek(0)
            if not line:
                raise PcbrError(f"a server did not start: {log.read().strip()}")
            web = re.search(r"for browsers on (\S+)", log.read())
            servers.append(LocalServer(line.split()[-1], process.pid, web[1] if web else None))
        yield servers
