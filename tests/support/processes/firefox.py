"""Headless Firefox that reaches loopback only, driven over its own protocol, Marionette."""

import json
import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import Error

from support.processes.running import dead_address, eventually

# Firefox stops a service worker this long after its last event. Its own default is 30.
IDLE_SECONDS = 4

_PREFERENCES = {
    "marionette.port": 0,
    "dom.serviceWorkers.idle_timeout": IDLE_SECONDS * 1000,
    "dom.serviceWorkers.idle_extended_timeout": IDLE_SECONDS * 1000,
    "app.normandy.enabled": False,
    "browser.region.network.url": "",
    "datareporting.policy.dataSubmissionEnabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "services.settings.server": "data:,#remote-settings-dummy/v1",
    # Whatever is left finds no name, and goes to a proxy on loopback that refuses it.
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "network.proxy.type": 1,
    "network.proxy.allow_bypass": False,
    "network.proxy.failover_direct": False,
}
_EVALUATE = """const [code, argument, done] = arguments;
  window.eval(`(async () => JSON.stringify([await (${code})(${argument})]))()`)
    .then((json) => done({ json }), (error) => done({ error: `${error.name}: ${error.message}` }));
"""


class Page:
    """Firefox's one tab, with the few methods of a Playwright page that the tests use."""

    def __init__(self, stream):
        self._stream = stream
        self._receive()
        self._call("WebDriver:NewSession")

    def goto(self, url):
        self._call("WebDriver:Navigate", url=url)

    def evaluate(self, function, argument=None):
        arguments = [function, json.dumps(argument)]
        reply = self._call("WebDriver:ExecuteAsyncScript", script=_EVALUATE, args=arguments)
        outcome = reply["value"]
        if "error" in outcome:
            raise Error(outcome["error"])
        return json.loads(outcome["json"])[0]

    def _call(self, command, **parameters):
        message = json.dumps([0, 1, command, parameters]).encode()
        self._stream.write(b"%d:%s" % (len(message), message))
        self._stream.flush()
        _, _, error, result = self._receive()
        assert not error, error
        return result

    def _receive(self):
        length = b""
        while not length.endswith(b":"):
            byte = self._stream.read(1)
            assert byte, "Firefox has ended"
            length += byte
        return json.loads(self._stream.read(int(length[:-1])))


@contextmanager
def firefox():
    with ExitStack() as stack:
        profile = Path(stack.enter_context(TemporaryDirectory(ignore_cleanup_errors=True)))
        proxy_host, proxy_port = stack.enter_context(dead_address()).split(":")
        preferences = dict(_PREFERENCES)
        for protocol in "http", "ssl":
            preferences[f"network.proxy.{protocol}"] = proxy_host
            preferences[f"network.proxy.{protocol}_port"] = int(proxy_port)
        lines = [f'user_pref("{key}", {json.dumps(value)});' for key, value in preferences.items()]
        (profile / "user.js").write_text("\n".join(lines))

        command = ["firefox-esr", "--headless", "--marionette", "--no-remote", "--profile", profile]
        settings = {"HOME": str(profile), "MOZ_DISABLE_NONLOCAL_CONNECTIONS": "1"}
        process = stack.enter_context(subprocess.Popen(command, env=os.environ | settings))
        stack.callback(process.kill)
        port_file = profile / "MarionetteActivePort"
        port = int(eventually(lambda: port_file.exists() and port_file.read_text()))
        link = stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=60))
        yield Page(stack.enter_context(link.makefile("rwb")))
