"""A relay in front of a local server, so that the demo can show what really reaches it."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import grpc

from pcbr.core.formats.wire import SERVICE


@contextmanager
def tapped(address: str, retrievals: list[bytes]) -> Iterator[str]:
    """Run a relay to `address`, and give its own. It adds each RetrieveRequest to `retrievals`."""
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:

        def relay(method: str) -> Any:
            def handle(request: bytes, context: object) -> Any:
                if method == "Retrieve":
                    retrievals.append(request)
                upstream: Any = channel.unary_stream(f"/{SERVICE}/{method}")
                return upstream(request)

            return grpc.unary_stream_rpc_method_handler(handle)

        methods = {method: relay(method) for method in ("Describe", "GetTable", "Retrieve")}
        handler = grpc.method_handlers_generic_handler(SERVICE, methods)
        options = [("grpc.max_receive_message_length", -1)]
        server = grpc.server(ThreadPoolExecutor(2), [handler], options=options)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        try:
            yield f"127.0.0.1:{port}"
        finally:
            server.stop(None)
