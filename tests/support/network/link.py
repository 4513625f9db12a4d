"""A TCP relay on loopback that behaves like a real link: slow, distant, and at times forgetful."""

import socket
import threading
import time
from contextlib import suppress
from queue import Queue


class Line:
    """One direction of a link, shared by all its connections. `rate` is in bytes a second."""

    def __init__(self, rate=None):
        self.rate, self.bytes = rate, 0
        self._free_at, self._lock = 0.0, threading.Lock()

    def carry(self, size):
        """When these bytes will have left."""
        with self._lock:
            self.bytes += size
            self._free_at = max(self._free_at, time.monotonic()) + (
                size / self.rate if self.rate else 0
            )
            return self._free_at


class Link:
    """`down` and `up` are rates, or Lines shared with other links. `delay` is one way, in seconds.

    Set `upstream` to send later connections elsewhere.
    """

    def __init__(self, upstream, down=None, up=None, delay=0.0):
        self.upstream, self.delay = upstream, delay
        self.down, self.up = (each if isinstance(each, Line) else Line(each) for each in (down, up))
        self.accepted, self.hang_ups = 0, []  # when each client hung up
        self._sockets, self._forgotten = [], set()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        _spawn(self._accept)

    def cut(self):
        """Close the present connections, as a restarting server does."""
        for each in list(self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def forget(self):
        """Swallow all that the present connections send from now on, as a NAT does."""
        self._forgotten.update(self._sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                self.accepted += 1
                host, _, port = self.upstream.rpartition(":")
                try:
                    far = socket.create_connection((host, int(port)))
                except OSError:
                    near.close()
                    continue
                for each in near, far:
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets += near, far
                _spawn(self._take, near, far, self.up)
                _spawn(self._take, far, near, self.down)

    def _take(self, source, target, line):
        in_flight = Queue()
        _spawn(self._deliver, in_flight, target)
        step = min(1 << 16, max(1500, int(line.rate / 200))) if line.rate else 1 << 20
        if line is self.up:
            time.sleep(2 * self.delay)  # TCP's handshake
        with suppress(OSError):
            while data := source.recv(step):
                if source not in self._forgotten:
                    gone = line.carry(len(data))
                    in_flight.put((gone + self.delay, data))
                    _sleep_until(gone - 0.02)  # a router's queue keeps the line busy
        if line is self.up:
            self.hang_ups.append(time.monotonic())
        in_flight.put((0, b""))

    def _deliver(self, in_flight, target):
        with suppress(OSError):
            while (item := in_flight.get())[1]:
                _sleep_until(item[0])
                target.sendall(item[1])
            if target not in self._forgotten:
                target.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._listener.shutdown(socket.SHUT_RDWR)
        self.cut()
        for each in self._listener, *self._sockets:
            each.close()


def _spawn(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


def _sleep_until(moment):
    if (left := moment - time.monotonic()) > 0:
        time.sleep(left)
