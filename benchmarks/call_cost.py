"""A server's CPU for one small call, beside a bare grpc.aio handler that returns the same bytes."""

import asyncio
import sys
from contextlib import ExitStack
from itertools import product
from pathlib import Path
from statistics import median

import grpc
import psutil
from common import KIB, MIB, report, scratch

from pcbr.core.formats import wire

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from support.network.certificates import issue
from support.network.relay import selection
from support.processes.running import PCBR, Listener, Server, open_dataset, random_dataset

METHOD = f"/{wire.SERVICE}/Retrieve"
# A pass that is not trivial, and any on a GPU, goes to the batcher's thread and back.
THREADED = "import pcbr.services.batcher as b; b.TRIVIAL_BYTES = 0; import pcbr.cli.__main__"


async def bare(size: int, files: list[str]) -> None:
    response = wire.encode_pieces([(0, 0, bytes(size))])

    async def handle(request: bytes, context: grpc.aio.ServicerContext) -> None:
        await context.write(response)

    methods = {"Retrieve": grpc.unary_stream_rpc_method_handler(handle)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler(wire.SERVICE, methods)])
    if files:
        key, chain = (Path(file).read_bytes() for file in files)
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(key, chain)]))
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(f"listening on 127.0.0.1:{port}", flush=True)
    await server.wait_for_termination()


def cpu_seconds(pid: int) -> float:
    threads = psutil.Process(pid).threads()
    stats = (Path(f"/proc/{pid}/task/{each.id}/schedstat").read_text() for each in threads)
    return sum(int(text.split()[0]) for text in stats) / 1e9


def measure(folder: Path, size: int, secure: bool, threaded: bool) -> list[str]:
    """The dataset is one message. One call at a time, in turns."""
    path, _ = random_dataset(folder / f"{size}-{secure}-{threaded}", size, size)
    request, files = selection(open_dataset(path).manifest.id, 1).SerializeToString(), issue(folder)
    tls = ["--tls-key", files.key, "--tls-cert", files.cert] * secure
    options, calls = [("grpc.enable_http_proxy", 0)], 400 if size < MIB else 100
    with ExitStack() as stack:
        launcher = [sys.executable, "-c", THREADED] if threaded else PCBR
        ours = stack.enter_context(Server(path, *tls, launcher=launcher))
        theirs = stack.enter_context(
            Listener(size, *tls[1::2], launcher=[sys.executable, __file__])
        )

        def cost(server: Listener) -> float:
            trust = grpc.ssl_channel_credentials(files.ca.read_bytes())
            with (
                grpc.secure_channel(server.address, trust, options)
                if secure
                else grpc.insecure_channel(server.address, options)
            ) as channel:
                call = channel.unary_stream(METHOD)
                assert len(b"".join(wire.decode_answers(call(request), [size]))) == size
                before = cpu_seconds(server.process.pid)
                for _ in range(calls):
                    list(call(request))
                return (cpu_seconds(server.process.pid) - before) / calls

        rounds = [(cost(ours), cost(theirs)) for _ in range(7)]
    label, ratio = (
        f"{size >> 10} KiB{', TLS' * secure}{', by the batcher' * threaded}",
        median(a / b for a, b in rounds),
    )
    return [
        label,
        *(f"{median(each) * 1e3:.2f}" for each in zip(*rounds, strict=True)),
        f"{ratio:.2f}",
    ]


def main() -> None:
    with scratch() as folder:
        cases = product((False, True), (16 * KIB, MIB), (False, True))
        rows = [measure(folder, size, secure, threaded) for threaded, size, secure in cases]
    report("CPU for one call", [["answer", "ms", "bare handler, ms", "ratio"], *rows])


if __name__ == "__main__":
    asyncio.run(bare(int(sys.argv[1]), sys.argv[2:])) if sys.argv[1:] else main()
