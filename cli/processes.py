"""Real server processes on loopback, for the demo and the benchmarks."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, NamedTuple

from pcbr.core.errors import PcbrError


class LocalServer(NamedTuple):
    address: str
    pid: int
    web: str | None  # the URL of --web


@contextmanager
def local_servers(dataset: Path, count: int, *options: str) -> Iterator[list[LocalServer]]:
    """Start `count` servers side by side, wait until all listen, and kill them afterwards."""
    command = [sys.executable, "-P", "-m", "pcbr.cli", "serve", "--listen=127.0.0.1:0", *options]
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PCBR_")}
    with ExitStack() as stack:
        started = []
        for _ in range(count):
            log = stack.enter_context(TemporaryFile("a+"))
            process = subprocess.Popen(
                [*command, dataset], stdout=subprocess.PIPE, stderr=log, text=True, env=environment
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            started.append((process, log))
        yield [_wait_until_listening(process, log) for process, log in started]


def _wait_until_listening(process: subprocess.Popen[str], log: IO[str]) -> LocalServer:
    assert process.stdout
    announcement = process.stdout.readline()  # "listening on HOST:PORT"
    log.seek(0)
    logged = log.read()
    if not announcement:
        raise PcbrError(f"a server did not start: {logged.strip()}")
    address = announcement.split()[-1]
    web_match = re.search(r"for browsers on (\S+)", logged)
    web_url = web_match[1] if web_match else None
    return LocalServer(address, process.pid, web_url)
