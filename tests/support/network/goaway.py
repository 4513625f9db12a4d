"""A proxy that lets a call through, and then tells the client that it never arrived.

That is HTTP/2's GOAWAY with a lower stream number, on which gRPC's retries send the call again
without being asked, to whomever the address leads to by then.
"""

import socket
import threading
from contextlib import suppress

_HEAD_BYTES, _HEADERS, _GOAWAY = 9, 1, 7


class GoAway:
    """Set `armed`, and it denies the next call that the server begins to answer."""

    def __init__(self, upstream):
        host, port = upstream.split(":")
        self._upstream, self.armed = (host, int(port)), False
        self._sockets = [socket.create_server(("127.0.0.1", 0))]
        self.address = f"127.0.0.1:{self._sockets[0].getsockname()[1]}"
        self._threads = []
        self._start(self._accept)

    def _start(self, work, *arguments):
        def run():
            with suppress(OSError):
                work(*arguments)

        self._threads.append(thread := threading.Thread(target=run, daemon=True))
        thread.start()

    def _accept(self):
        while True:
            client, _ = self._sockets[0].accept()
            server = socket.create_connection(self._upstream)
            self._sockets += client, server
            self._start(self._up, client, server)
            self._start(self._down, client, server)

    def _up(self, client, server):
        while data := client.recv(1 << 16):
            server.sendall(data)

    def _down(self, client, server):
        with server.makefile("rb") as frames:
            while head := frames.read(_HEAD_BYTES):
                if self.armed and head[3] == _HEADERS:
                    self.armed = False
                    last_stream = max(0, int.from_bytes(head[5:]) - 2)
                    body = last_stream.to_bytes(4) + bytes(4)  # and no error
                    client.sendall(len(body).to_bytes(3) + bytes([_GOAWAY]) + bytes(5) + body)
                # Earlier calls, such as one for the tables, must still get their answers.
                client.sendall(head + frames.read(int.from_bytes(head[:3])))

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._sockets[0].shutdown(socket.SHUT_RDWR)
        self._threads[0].join()
        for each in self._sockets[1:]:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        for each in self._sockets:
            each.close()
