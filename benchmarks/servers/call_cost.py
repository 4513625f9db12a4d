"""A server's CPU for one small call, beside a bare grpc.aio handler that returns the same bytes."""

import sys
from itertools import product
from pathlib import Path
from statistics import median

import grpc
from support.network.certificates import issue
from support.network.relay import selection
from support.processes.running import PCBR, Listener, Server, open_dataset, random_dataset

from benchmarks.common import KIB, MIB, cpu_seconds, report, scratch
from pcbr.core.formats import wire

METHOD = f"/{wire.SERVICE}/Retrieve"
# A pass that is not trivial, and any on a GPU, goes to the batcher's thread and back.
THREADED = """from pcbr.services.scheduling import batcher
batcher.TRIVIAL_BYTES = 0
import pcbr.cli.__main__"""
BARE_HANDLER = [sys.executable, "-m", "benchmarks.servers.bare_handler"]


def open_channel(address: str, ca: Path | None) -> grpc.Channel:
    options = [("grpc.enable_http_proxy", 0)]
    if ca is None:
        return grpc.insecure_channel(address, options)
    return grpc.secure_channel(address, grpc.ssl_channel_credentials(ca.read_bytes()), options)


def cpu_per_call(server: Listener, ca: Path | None, request: bytes, size: int) -> float:
    calls = 400 if size < MIB else 100
    with open_channel(server.address, ca) as channel:
        call = channel.unary_stream(METHOD)
        assert len(b"".join(wire.decode_answers(call(request), [size]))) == size
        before = cpu_seconds(server.process.pid)
        for _ in range(calls):
            list(call(request))
        return (cpu_seconds(server.process.pid) - before) / calls


def measure(folder: Path, size: int, secure: bool, threaded: bool) -> list[str]:
    """One row of the table. The dataset is one message, and the two servers take turns."""
    path, _ = random_dataset(folder / f"{size}-{secure}-{threaded}", size, size)
    request = selection(open_dataset(path).manifest.id, 1).SerializeToString()
    label = f"{size // KIB} KiB"
    ca = None
    our_options = []
    bare_options = []
    if secure:
        label += ", TLS"
        files = issue(folder)
        ca = files.ca
        our_options = ["--tls-key", files.key, "--tls-cert", files.cert]
        bare_options = [files.key, files.cert]
    launcher = PCBR
    if threaded:
        label += ", by the batcher"
        launcher = [sys.executable, "-c", THREADED]

    our_costs = []
    bare_costs = []
    with (
        Server(path, *our_options, launcher=launcher) as ours,
        Listener(size, *bare_options, launcher=BARE_HANDLER) as bare,
    ):
        for _ in range(7):
            our_costs.append(cpu_per_call(ours, ca, request, size))
            bare_costs.append(cpu_per_call(bare, ca, request, size))
    ratio = median(our / bare for our, bare in zip(our_costs, bare_costs, strict=True))
    our_ms = median(our_costs) * 1e3
    bare_ms = median(bare_costs) * 1e3
    return [label, f"{our_ms:.2f}", f"{bare_ms:.2f}", f"{ratio:.2f}"]


def main() -> None:
    with scratch() as folder:
        cases = product((False, True), (16 * KIB, MIB), (False, True))
        rows = [measure(folder, size, secure, threaded) for threaded, size, secure in cases]
    report("CPU for one call", [["answer", "ms", "bare handler, ms", "ratio"], *rows])


if __name__ == "__main__":
    main()
