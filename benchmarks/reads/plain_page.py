"""A page in headless Chromium with no debugger attached, which would copy every response."""

import json
import os
import shutil
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from queue import SimpleQueue
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any

_PAGE = """<script type="module">
for (let body = "[]"; ; ) {
  const code = await (await fetch("/", { method: "POST", body })).text();
  body = JSON.stringify(await eval(`(async () => { ${code} })()`).then(
    (value) => [value, null], (error) => [null, `${error}`]));
}
</script>"""
_OPTIONS = (
    "--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server --disable-sync "
    "--disable-background-networking --disable-component-update"
)


@contextmanager
def plain_page(scripts: dict[str, str]) -> Iterator[Callable[[str], Any]]:
    """Gives what runs the body of an async function there. `scripts` are served by their paths."""
    orders: SimpleQueue[str] = SimpleQueue()
    results: SimpleQueue[bytes] = SimpleQueue()

    class Handler(BaseHTTPRequestHandler):
        def reply(self, text: str) -> None:
            self.send_response(200)
            self.send_header("Content-Type", f"text/{'html' if self.path == '/' else 'javascript'}")
            with suppress(ConnectionError):
                self.end_headers()
                self.wfile.write(text.encode())

        def do_GET(self) -> None:
            self.reply(scripts.get(self.path, _PAGE))

        def do_POST(self) -> None:
            results.put(self.rfile.read(int(self.headers["Content-Length"])))
            self.reply(orders.get())

        def log_message(self, *arguments: object) -> None:
            pass

    def run(code: str) -> Any:
        orders.put(code)
        value, error = json.loads(results.get(timeout=120))
        assert not error, error
        return value

    with (
        ThreadingHTTPServer(("127.0.0.1", 0), Handler) as host,
        TemporaryDirectory(ignore_cleanup_errors=True) as profile,
    ):
        Thread(target=host.serve_forever, daemon=True).start()
        words = [shutil.which("chromium") or "chromium", *_OPTIONS.split()]
        words += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        words += ["--no-sandbox"] * (os.geteuid() == 0)
        words += [f"--user-data-dir={profile}", f"http://127.0.0.1:{host.server_port}/"]
        with subprocess.Popen(words, stderr=subprocess.DEVNULL) as browser:
            try:
                results.get(timeout=120)
                yield run
            finally:
                browser.terminate()
                host.shutdown()
