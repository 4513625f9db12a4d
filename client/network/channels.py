"""Opening and closing gRPC channels."""

import threading
from contextlib import suppress
from typing import Any

import grpc

from pcbr.client.network.servers import Server, Trust
from pcbr.core.text import Address

_CLOSE_SECONDS = 0.5
_OPTIONS = (
    # A proxy that the environment names would see the queries to every server.
    ("grpc.enable_http_proxy", 0),
    # A query is sent once, and no service config from DNS may turn retries back on.
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
    # Without this, channels to one address share one connection.
    ("grpc.use_local_subchannel_pool", 1),
    # The flow-control window is fixed, so that a server cannot make the client buffer more.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 8 << 20),
    ("grpc.http2.max_frame_size", 4 << 20),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # Servers punish frequent pings, so the interval is nearly endless. It is set all the same,
    # because gRPC then has Linux drop a connection whose bytes go unacknowledged for the timeout.
    ("grpc.keepalive_time_ms", 1 << 30),
    ("grpc.keepalive_timeout_ms", 20_000),
)


def open_channel(server: Server, trust: Trust | None) -> Any:
    """Make a channel to the server: with TLS, or in plaintext if `trust` is None."""
    target = f"dns:///{Address.parse(server.address)}"
    if trust is None:
        return grpc.insecure_channel(target, _OPTIONS)
    options: list[tuple[str, int | str]] = list(_OPTIONS)
    if server.name:
        options.append(("grpc.ssl_target_name_override", server.name))
    credentials = grpc.ssl_channel_credentials(trust.roots, trust.key, trust.chain)
    return grpc.secure_channel(target, credentials, options)


def is_connected(channel: Any) -> bool:
    """Whether the channel has a working connection at this moment.

    This uses a private attribute of gRPC. The public way to ask is a subscription, whose answers
    come late and on another thread.
    """
    try_to_connect = False
    state = channel._channel.check_connectivity_state(try_to_connect)
    return bool(state == grpc.ChannelConnectivity.READY.value[0])


def close_channel(channel: Any) -> None:
    """Close the channel on another thread, and wait only briefly for that.

    Closing waits for unsent bytes, so it never ends if the server has stopped reading.
    """
    closing = threading.Thread(target=channel.close, name="pcbr-close", daemon=True)
    with suppress(RuntimeError):  # No thread can start while the interpreter is exiting.
        closing.start()
        closing.join(_CLOSE_SECONDS)
