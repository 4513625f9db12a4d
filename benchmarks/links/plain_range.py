"""The yardstick for a home link: HTTP Range, with no privacy."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


@contextmanager
def range_server(folder: Path) -> Iterator[str]:
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            with open(folder / self.path[1:], "rb") as file:
                file.seek(first)
                body = file.read(last + 1 - first)
            self.send_response_only(206)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


class RangeFile(io.RawIOBase):
    """One request for each read, on a connection that stays open. It asks for no range twice."""

    def __init__(self, address: str, path: Path) -> None:
        self._connection = HTTPConnection(address)
        self._path = path
        self._position = 0
        self._known: dict[tuple[int, int], bytes] = {}

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (self._path.stat().st_size if whence else 0)
        return self._position

    def read(self, size: int = -1) -> bytes:
        wanted = self._position, self._position + size - 1
        if wanted not in self._known:
            headers = {"Range": "bytes={}-{}".format(*wanted)}
            self._connection.request("GET", f"/{self._path.name}", headers=headers)
            self._known[wanted] = self._connection.getresponse().read()
        self._position += size
        return self._known[wanted]
