"""How many bytes each of this process's TCP connections has carried, and has yet to deliver."""

import fcntl
import os
import socket
import struct
import sys
import termios
from contextlib import suppress
from ipaddress import IPv6Address, ip_address

_TCP_INFO = struct.Struct("120xQQ")  # Linux's struct tcp_info, up to bytes_acked and bytes_received


def carried_bytes() -> dict[str, int]:
    """The bytes that each connection has carried both ways, by its `peer_name`.

    The result is empty where the system does not say.
    """
    carried = {}
    for descriptor in _descriptors():
        with suppress(OSError, ValueError, struct.error), _borrow(descriptor) as connection:
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            acknowledged, received = _TCP_INFO.unpack(info)
            carried[_peer_of(connection)] = acknowledged + received
    return carried


def find_descriptor(peer: str) -> int | None:
    """The descriptor of the connection to this peer, which gRPC does not reveal."""
    for descriptor in _descriptors():
        with suppress(OSError, ValueError), _borrow(descriptor) as connection:
            if _leads_to(connection, peer):
                return descriptor
    return None


def is_delivering(descriptor: int, peer: str) -> bool:
    """Whether the descriptor still leads to that peer, and has bytes on their way there."""
    with suppress(OSError, ValueError), _borrow(descriptor) as connection:
        return _leads_to(connection, peer) and undelivered_bytes(connection) > 0
    return False


def undelivered_bytes(connection: socket.socket) -> int:
    """What was written but has not reached the peer. Zero where the system does not say."""
    try:
        count = fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4))
    except (OSError, ValueError):
        return 0
    return int.from_bytes(count, sys.byteorder)


def _leads_to(connection: socket.socket, peer: str) -> bool:
    is_internet = connection.family in (socket.AF_INET, socket.AF_INET6)
    return is_internet and _peer_of(connection) == peer


def _peer_of(connection: socket.socket) -> str:
    host, port = connection.getpeername()[:2]
    return peer_name(host, port)


def _descriptors() -> list[int]:
    if sys.platform == "linux":
        with suppress(OSError):
            return [int(name) for name in os.listdir("/proc/self/fd")]
    return []


def _borrow(descriptor: int) -> socket.socket:
    """Make a socket from a copy of the descriptor, so that closing it leaves the original open."""
    copy = os.dup(descriptor)
    try:
        return socket.socket(fileno=copy)
    except OSError:
        os.close(copy)
        raise


def peer_name(host: str, port: int) -> str:
    """Spell a client's address as gRPC's `context.peer()` does."""
    address = ip_address(host)
    if isinstance(address, IPv6Address) and not address.ipv4_mapped:
        return f"ipv6:%5B{host}%5D:{port}"
    return f"ipv4:{host.removeprefix('::ffff:')}:{port}"
