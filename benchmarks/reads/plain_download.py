"""The yardstick for large blocks: gRPC streaming the same bytes, with no privacy and no checks."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc

from pcbr.core.formats.wire import PIECE_BYTES
from pcbr.services.datasets.dataset import open_dataset
from pcbr.v1 import pcbr_pb2 as pb


@contextmanager
def plain_download(dataset: Path) -> Iterator[Callable[[int], int]]:
    """Gives a function that downloads so many bytes from a server process, and only counts them."""
    command = [sys.executable, "-m", __name__, str(dataset)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout
        address = f"127.0.0.1:{int(process.stdout.readline())}"
        with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            call: grpc.UnaryStreamMultiCallable[bytes, pb.GetTableResponse] = channel.unary_stream(
                "/plain/Get", response_deserializer=pb.GetTableResponse.FromString
            )
            yield lambda size: sum(len(piece.data) for piece in call(b"%d" % size))


def _serve(dataset: Path) -> None:
    data = open_dataset(dataset).data.reshape(-1)

    def get(size: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        for first in range(0, int(size), PIECE_BYTES):
            piece = data[first : first + PIECE_BYTES].tobytes()
            yield pb.GetTableResponse(data=piece).SerializeToString()

    handler: grpc.RpcMethodHandler[bytes, bytes] = grpc.unary_stream_rpc_method_handler(get)
    handlers = [grpc.method_handlers_generic_handler("plain", {"Get": handler})]
    server = grpc.server(ThreadPoolExecutor(1), handlers)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
