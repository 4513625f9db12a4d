"""Headless Chromium that reaches loopback only, and a web host that records what it is asked."""

import http.client
import mimetypes
import shutil
import threading
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from playwright.sync_api import sync_playwright

from support.processes.running import ROOT, eventually

PACKAGE = ROOT / "client/typescript"


@contextmanager
def chromium():
    options = [
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--no-proxy-server",
        "--disable-quic",
        "--allow-file-access-from-files",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=options)


def picture_after_playing(page, seconds):
    """What the page's video shows at that time, after playing both before and after a seek."""

    def video(code):
        return page.evaluate(f"(v => {code})(document.querySelector('video'))")

    for start in 0, seconds - 1:
        video(f"{{ v.muted = true; v.currentTime = {start}; v.play() }}")
        eventually(lambda s=start: video(f"!v.seeking && v.currentTime > {s + 0.3}"))
    video(f"{{ v.pause(); v.currentTime = {seconds + 0.05} }}")
    eventually(lambda: video("!v.seeking && v.readyState >= 2"))
    page.wait_for_timeout(500)
    return video(
        "{ const c = document.createElement('canvas');"
        " c.getContext('2d').drawImage(v, 0, 0); return c.toDataURL() }"
    )


class Asked(NamedTuple):
    method: str
    path: str
    headers: dict
    body: bytes


class _Handler(BaseHTTPRequestHandler):
    def answer(self):
        host, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {name.lower(): value for name, value in self.headers.items()}
        host.asked.append(asked := Asked(self.command, self.path, headers, body))
        if self.path in host.files:
            kind = mimetypes.guess_type(self.path)[0] or "text/html"
            reply = 200, {"Content-Type": kind}, host.files[self.path].encode()
        elif host.upstream:
            with closing(http.client.HTTPConnection(host.upstream, timeout=30)) as link:
                link.request(self.command, self.path, body, headers)
                response = link.getresponse()
                reply = response.status, dict(response.headers), response.read()
            if asked.method == "POST" and asked.path.endswith("/Retrieve"):
                reply = host.alter(*reply)
                host.answer_bytes += len(reply[2])
        else:
            reply = 404, {}, b""
        self.send_response(reply[0])
        for name, value in (reply[1] | {"Content-Length": len(reply[2])}).items():
            if name != "Transfer-Encoding":
                self.send_header(name, value)
        with suppress(ConnectionError):
            self.end_headers()
            self.wfile.write(reply[2])

    do_GET = do_HEAD = do_POST = do_OPTIONS = answer

    def log_message(self, *arguments):
        pass


class Host(ThreadingHTTPServer):
    """Serves `files`, an empty page and the bundle, and passes all else on to `upstream`."""

    def __init__(self, upstream=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.upstream = upstream and upstream.partition("//")[2]
        self.files = {
            "/": "<!doctype html>",
            "/pcbr.js": (PACKAGE / "dist/pcbr.min.js").read_text(),
        }
        self.asked, self.answer_bytes, self.alter = [], 0, lambda *reply: reply
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    @property
    def retrievals(self):
        return [a.body for a in self.asked if a.method == "POST" and a.path.endswith("/Retrieve")]

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()
