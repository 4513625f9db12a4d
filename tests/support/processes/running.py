"""Real pcbr processes, on loopback.

They come from the fork server, unless a `launcher` is given: `launcher=PCBR` is a new interpreter.
"""

import os
import random
import re
import socket
import ssl
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile

from pcbr.core.formats import wire
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack
from support.processes import fork_server

ROOT = Path(__file__).parents[3]
PCBR = fork_server.PCBR


def _start(words, env, launcher, **options):
    words, environment = list(map(str, words)), os.environ | (env or {})
    if launcher is not None:
        return subprocess.Popen([*launcher, *words], env=environment, **options)
    return fork_server.start(words, environment, **options)


def pcbr(*words, env=None, launcher=None, input=None, **options):
    """Run a command to its end. Its stdout stays bytes."""
    pipes = ["stdout", "stderr"] if input is None else ["stdin", "stdout", "stderr"]
    options |= dict.fromkeys(pipes, subprocess.PIPE)
    with _start(words, env, launcher, **options) as process:
        try:
            stdout, stderr = process.communicate(input, timeout=60)
        finally:
            process.kill()
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr.decode())


def succeeds(*words, **options):
    result = pcbr(*words, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def fails(*words, **options):
    """The one line of a command that must fail cleanly."""
    result = pcbr(*words, **options)
    lines = [line for line in result.stderr.splitlines() if " INFO " not in line]
    assert result.returncode in (1, 2) and not result.stdout, result.stderr
    assert len(lines) == 1 and lines[0].startswith("pcbr: "), result.stderr
    return lines[0]


def flags(addresses):
    return [word for address in addresses for word in ("-s", address)]


def random_dataset(folder, size, message_bytes, seed=0, replace=False):
    folder.mkdir(exist_ok=True)
    data = random.Random(seed).randbytes(size)
    (folder / "data.bin").write_bytes(data)
    pack(folder / "data.bin", folder / "dataset", message_bytes, replace)
    return folder / "dataset", data


def write_folder(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


@contextmanager
def dead_address():
    """A port that we hold, and that refuses connections."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


def http_get(url):
    """The body, or the status if it is not 200."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        return direct.open(url, timeout=30).read().decode()
    except urllib.error.HTTPError as error:
        return error.code


def described_to_a_browser(url, ca):
    """The ids of the datasets that a `--web` port reports over TLS."""
    context = ssl.create_default_context(cafile=ca)
    context.check_hostname = False  # tests use many loopback addresses
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    request = urllib.request.Request(
        f"{url}/{wire.SERVICE}/Describe", b"", {"Content-Type": "application/proto"}
    )
    body = urllib.request.build_opener(*handlers).open(request, timeout=30).read()
    return [manifest.id for manifest in wire.decode_description(body).manifests]


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


class Listener:
    """A command that prints `listening on HOST:PORT`."""

    def __init__(self, *words, env=None, launcher=None):
        self._log = TemporaryFile()  # noqa: SIM115
        self.process = _start(
            words, env, launcher, stdout=subprocess.PIPE, stderr=self._log, text=True
        )
        self._address = None

    @property
    def address(self):
        if not self._address:
            line = self.process.stdout.readline()
            assert line.startswith("listening on "), self.log
            self._address = line.split()[-1]
        return self._address

    @property
    def log(self):
        return os.pread(self._log.fileno(), 1 << 24, 0).decode()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.kill()
        self.process.stdout.close()
        self._log.close()


class Server(Listener):
    def __init__(self, dataset, *options, listen="127.0.0.1:0", **more):
        super().__init__("serve", dataset, "--listen", listen, *options, **more)

    @property
    def web(self):
        """The URL of `--web`."""
        assert self.address
        return re.search(r"for browsers on (\S+)", self.log)[1]

    def metric(self, name):
        assert self.address
        page = http_get(re.search(r"metrics on (\S+)", self.log)[1])
        found = re.search(rf"^pcbr_{re.escape(name)} (.*)", page, re.MULTILINE)
        return float(found[1]) if found else 0


class Servers(list):
    """Replicas that start side by side."""

    def __init__(self, dataset, count, *options, **more):
        super().__init__(Server(dataset, *options, **more) for _ in range(count))
        self.dataset, self.id = dataset, open_dataset(dataset).manifest.id

    @property
    def addresses(self):
        return [server.address for server in self]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for server in self:
            server.__exit__()
