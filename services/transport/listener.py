"""Accepts the web port's connections.

asyncio's own listener sets no limit on them, and once it is out of descriptors it logs thousands
of tracebacks a second.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable, Coroutine
from contextlib import suppress

from pcbr.core.text import Address
from pcbr.services.transport.connections import ACCEPT_PAUSE_SECONDS, OpenConnections


class Listener:
    def __init__(
        self,
        make_protocol: Callable[[], asyncio.Protocol],
        connections: OpenConnections,
        tls: ssl.SSLContext | None,
    ) -> None:
        self._make_protocol = make_protocol
        self._connections = connections
        self._tls = tls
        self._tasks: set[asyncio.Task[None]] = set()

    def start(self, address: Address) -> Address:
        """Listen on every address that the host stands for, and return the one with its port."""
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family_by_host = {socket_address[0]: family for family, _, _, _, socket_address in found}
        port = address.port
        failures = []
        for host, family in family_by_host.items():
            try:
                listening = socket.create_server((host, port), family=family, backlog=1024)
            except OSError as error:  # as for ::1, where localhost names it but IPv6 is off
                failures.append(error)
                continue
            listening.setblocking(False)
            port = listening.getsockname()[1]
            self._spawn(self._accept(listening))
        if len(failures) == len(family_by_host):
            raise failures[0]
        return Address(address.host, port)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _accept(self, listening: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with listening:
            while True:
                try:
                    connection, _ = await loop.sock_accept(listening)
                except OSError:
                    await asyncio.sleep(ACCEPT_PAUSE_SECONDS)
                    continue
                if self._connections.admit(connection):
                    self._spawn(self._hand_over(connection))
                else:
                    connection.close()
                await asyncio.sleep(0)  # lets calls run, and replaced connections close

    async def _hand_over(self, connection: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with suppress(OSError):  # a handshake that fails closes its connection
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await loop.connect_accepted_socket(self._make_protocol, connection, ssl=self._tls)
