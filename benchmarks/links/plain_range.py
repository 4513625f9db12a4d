"""The yardstick for a home link: HTTP Range, with no privacy."""

import io
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class RangeServer(ThreadingHTTPServer):
    """Serves a folder's files, whole or by one range, and counts the requests."""

    request_queue_size = 128  # 50 threads connect at once

    def __init__(self, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder = folder
        self.address = f"127.0.0.1:{self.server_port}"
        self.requested_paths: list[str] = []


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: RangeServer

    def do_GET(self) -> None:
        self.server.requested_paths.append(self.path)
        with open(self.server.folder / self.path[1:], "rb") as file:
            if "Range" in self.headers:
                first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
                file.seek(first)
                body = file.read(last + 1 - first)
                self.send_response_only(206)
            else:
                body = file.read()
                self.send_response_only(200)
        self.send_header("Access-Control-Allow-Origin", "*")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def range_server(folder: Path) -> Iterator[RangeServer]:
    with RangeServer(folder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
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
