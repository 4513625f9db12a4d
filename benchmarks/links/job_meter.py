"""Counts the calls, bytes and time of a whole job over the home link."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter, sleep

from support.network.link import Line, Link
from support.processes.running import PCBR, Servers

from benchmarks.common import scratch
from benchmarks.links.home_link import DELAY, DOWN, UP
from benchmarks.links.plain_range import range_server
from pcbr.services.datasets.pack import pack

QUIET_SECONDS = 0.15  # several round trips


@dataclass(frozen=True)
class Cost:
    calls: int  # to one server
    wire_bytes: int  # in both directions, for all servers
    seconds: float

    def cells(self) -> list[str]:
        return [str(self.calls), f"{self.wire_bytes / 1e3:,.0f}", f"{self.seconds * 1e3:,.0f}"]


class Meter:
    """Two pcbr servers and a plain web server of the same files, behind one metered link."""

    def __init__(self, stack: ExitStack, files: Path, message_bytes: int) -> None:
        dataset = files.with_name("dataset")
        pack(files, dataset, message_bytes)
        self.files = files
        self._lines = Line(DOWN), Line(UP)
        ports = "--web=127.0.0.1:0", "--metrics=127.0.0.1:0"
        self._replicas = stack.enter_context(Servers(dataset, 2, *ports, launcher=PCBR))
        self._plain = stack.enter_context(range_server(files))

        def far(address: str) -> str:
            link = Link(address.removeprefix("http://"), *self._lines, DELAY)
            return stack.enter_context(link).address

        self.servers = [far(replica.address) for replica in self._replicas]
        self.web_servers = [f"http://{far(replica.web)}" for replica in self._replicas]
        self.plain_server = far(self._plain.address)

    def measure(self, job: Callable[[], object], expected: object) -> Cost:
        """Run a job and check its result. Calls and bytes include what it left on its way."""
        self._wait_until_quiet()
        calls_before = self._calls()
        bytes_before = self._wire_bytes()
        began = perf_counter()
        result = job()
        seconds = perf_counter() - began
        assert result == expected
        self._wait_until_quiet()
        return Cost(self._calls() - calls_before, self._wire_bytes() - bytes_before, seconds)

    def _calls(self) -> int:
        retrievals = int(self._replicas[0].metric("retrieve_seconds_count"))
        return retrievals + len(self._plain.requested_paths)

    def _wire_bytes(self) -> int:
        return sum(line.bytes for line in self._lines)

    def _wait_until_quiet(self) -> None:
        while True:
            before = self._wire_bytes()
            sleep(QUIET_SECONDS)
            if self._wire_bytes() == before:
                return


@contextmanager
def metered(write_files: Callable[[Path], object], message_bytes: int) -> Iterator[Meter]:
    with ExitStack() as stack:
        files = stack.enter_context(scratch()) / "files"
        files.mkdir()
        write_files(files)
        yield Meter(stack, files, message_bytes)
