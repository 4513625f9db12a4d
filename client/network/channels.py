"""Opening and closing gRPC channels."""

import threading
from contextlib import suppress
from typing import Any

import grpc

from pcbr.client.network.servers import Server, Trust
from pcbr.core.text import Address

_CLOSE_SECONDS = 0.5
_OPTIONS = (
    ("grpc.enable_http_proxy", 0),  # one proxy would see every query
    ("grpc.enable_retries", 0),  # a query is sent once
    ("grpc.service_config_disable_resolution", 1),  # DNS must not change that
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.http2.bdp_probe", 0),  # with a fixed window, a server cannot make us buffer more
    ("grpc.http2.lookahead_bytes", 8 << 20),
    ("grpc.http2.max_frame_size", 4 << 20),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # Servers punish frequent pings. But with any interval set, gRPC has Linux drop a connection
    # whose bytes have gone unacknowledged for the timeout.
    ("grpc.keepalive_time_ms", 1 << 30),
    ("grpc.keepalive_timeout_ms", 20_000),
)


def open_channel(server: Server, trust: Trust | None) -> Any:
    target = f"dns:///{Address.parse(server.address)}"
    if not trust:
        return grpc.insecure_channel(target, _OPTIONS)
    name = [("grpc.ssl_target_name_override", server.name)] if server.name else []
    return grpc.secure_channel(target, grpc.ssl_channel_credentials(*trust), [*_OPTIONS, *name])


def is_connected(channel: Any) -> bool:
    """gRPC's public way to ask is a subscription, whose answers come late and on another thread."""
    state = channel._channel.check_connectivity_state(False)
    return bool(state == grpc.ChannelConnectivity.READY.value[0])


def close_channel(channel: Any) -> None:
    """Closing waits for unsent bytes, and so for ever on a server that has stopped reading."""
    closing = threading.Thread(target=channel.close, name="pcbr-close", daemon=True)
    with suppress(RuntimeError):  # the interpreter is exiting
        closing.start()
        closing.join(_CLOSE_SECONDS)
