"""The yardstick for a call: a grpc.aio server that answers with bytes that it has ready.

Its arguments are the size of an answer and then, for TLS, the key's and the certificate's files.
"""

import asyncio
import sys
from pathlib import Path

import grpc

from pcbr.core.formats import wire


async def serve(size: int, files: list[str]) -> None:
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


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), sys.argv[2:]))
