"""Divides the process's descriptors among its ports, so that a crowd on one stops no other."""

import resource
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

ACCEPT_PAUSE_SECONDS = 0.1  # after a failed accept, which would fail again at once

_WANTED_DESCRIPTORS = 1 << 16
_MOST_METRICS_CONNECTIONS = 64  # each has a thread


class ConnectionLimits(NamedTuple):
    """The most connections on each port. The other descriptors are for datasets and workers."""

    grpc: int
    web: int
    metrics: int


def claim_descriptors() -> ConnectionLimits:
    """Raise the soft limit on descriptors, which is often 1,024, and divide what that gives."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    descriptors = _WANTED_DESCRIPTORS
    if hard != resource.RLIM_INFINITY:
        descriptors = min(descriptors, hard)
    if soft != resource.RLIM_INFINITY and soft < descriptors:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, hard))
        except (OSError, ValueError):  # macOS allows less than its hard limit says
            descriptors = soft
    metrics = min(descriptors // 16, _MOST_METRICS_CONNECTIONS)
    return ConnectionLimits(grpc=descriptors // 2, web=descriptors // 4, metrics=metrics)


class OpenConnections:
    """The connections of one port. When it is full, a new one replaces the one idle for longest."""

    def __init__(self, limit: int, is_busy: Callable[[socket.socket], bool]) -> None:
        self._limit = limit
        self._is_busy = is_busy
        self._by_descriptor: dict[int, socket.socket] = {}  # the least recently used comes first

    def admit(self, connection: socket.socket) -> bool:
        """Make room for a connection and record it. On False, the caller must close it."""
        self._by_descriptor.pop(connection.fileno(), None)
        if len(self._by_descriptor) >= self._limit:
            self._forget_closed()
        if len(self._by_descriptor) >= self._limit and not self._end_longest_idle():
            return False
        self._by_descriptor[connection.fileno()] = connection
        return True

    def mark_used(self, descriptor: int) -> None:
        if descriptor in self._by_descriptor:
            self._by_descriptor[descriptor] = self._by_descriptor.pop(descriptor)

    def any_busy(self) -> bool:
        self._forget_closed()
        return any(map(self._is_busy, self._by_descriptor.values()))

    def _forget_closed(self) -> None:
        for descriptor, connection in list(self._by_descriptor.items()):
            if connection.fileno() < 0:
                del self._by_descriptor[descriptor]

    def _end_longest_idle(self) -> bool:
        """End the connection that has been idle for longest. Return False if all are busy."""
        for descriptor, connection in self._by_descriptor.items():
            if not self._is_busy(connection):
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)  # its owner sees the end, and closes it
                del self._by_descriptor[descriptor]
                return True
        return False
