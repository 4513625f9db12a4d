"""How many bytes each of this process's TCP connections has carried, which gRPC does not tell."""

import os
import socket
import struct
import sys
from contextlib import suppress
from ipaddress import IPv6Address, ip_address

_TCP_INFO = struct.Struct("120xQQ")  # Linux's struct tcp_info, up to bytes_acked and bytes_received


def carried_bytes() -> dict[str, int]:
    """By the peer, as gRPC names it. Empty where the system does not say."""
    carried = {}
    if sys.platform == "linux":
        with suppress(OSError):
            for name in os.listdir("/proc/self/fd"):
                with suppress(OSError, ValueError, struct.error), _borrow(int(name)) as each:
                    info = each.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                    carried[peer_name(*each.getpeername()[:2])] = sum(_TCP_INFO.unpack(info))
    return carried


def _borrow(descriptor: int) -> socket.socket:
    copy = os.dup(descriptor)
    try:
        return socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise


def peer_name(host: str, port: int) -> str:
    address = ip_address(host)
    if isinstance(address, IPv6Address) and not address.ipv4_mapped:
        return f"ipv6:%5B{host}%5D:{port}"
    return f"ipv4:{host.removeprefix('::ffff:')}:{port}"
