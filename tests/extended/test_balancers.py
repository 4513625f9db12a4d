"""The settings in deploy/ for nginx and HAProxy, run on loopback before two replicas."""

import re
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager

import pytest
from support.network.certificates import issue
from support.processes import running
from support.processes.running import ROOT, eventually, random_dataset

from pcbr.client import Client, Server

MESSAGES = 1 << 17  # so that a query has 16 KiB, and 1,024 of them fill a request


def accepts(address):
    host, port = address.split(":")
    with socket.socket() as probe:
        return probe.connect_ex((host, int(port))) == 0


@contextmanager
def balancer(name, folder, replicas):
    """Only the addresses and ports differ from the file in deploy/."""
    with running.dead_address() as address, running.dead_address() as web:
        pass
    (source,) = (ROOT / "deploy").glob(f"{name}.*")
    changes = {"0.0.0.0:7001": address, "0.0.0.0:7443": web}
    for number, replica in enumerate(replicas, 1):
        changes[f"127.0.0.1:710{number}"] = replica.address
        changes[f"127.0.0.1:720{number}"] = replica.web.partition("//")[2]
        changes[f"port 910{number}"] = "port " + re.search(r":(\d+)/metrics", replica.log)[1]
    text = re.sub("|".join(changes), lambda match: changes[match[0]], source.read_text())
    assert "0.0.0.0" not in text
    if name == "nginx":  # its own folders need root
        kinds = "client_body", "fastcgi", "proxy", "scgi", "uwsgi"
        text = text.replace("http {", "http {" + "".join(f"{k}_temp_path {k};" for k in kinds))
    (settings := folder / source.name).write_text(text)
    words = {
        "nginx": ["-p", folder, "-e", "stderr", "-g", "daemon off; pid pid;", "-c", settings],
        "haproxy": ["-db", "-f", settings],
    }
    program = shutil.which(name) or f"/usr/sbin/{name}"
    with subprocess.Popen([program, *words[name]]) as process:
        try:
            eventually(lambda: process.poll() is not None or accepts(address))
            assert process.poll() is None
            yield address, f"https://{web}"
        finally:
            process.terminate()


def upgrade(server):
    server.process.send_signal(signal.SIGHUP)
    eventually(lambda: server.log.count("serving dataset") == 2)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", ["nginx", "haproxy"])
def test_a_large_batch_a_staggered_upgrade_and_a_lost_replica(name, first, tmp_path, enter):
    path, old = random_dataset(tmp_path, MESSAGES * 8, 8)
    files = issue(tmp_path / "north")
    options = ["--metrics=127.0.0.1:0", "--operator=north", "--max-connection-age=1"]
    options += ["--web=127.0.0.1:0"]
    if name == "haproxy":
        options += ["--tls-cert", files.cert, "--tls-key", files.key]
    replicas, south = enter(running.Servers(path, 2, *options)), enter(running.Server(path))
    address, web = enter(balancer(name, tmp_path / "north", replicas))
    servers = [Server(address, ca=files.ca), south.address]
    assert running.described_to_a_browser(web, files.ca) == [replicas.id]

    veteran, starts = enter(Client(servers)), range(1100)
    assert veteran.retrieve_many(starts, 1) == [old[8 * n :][:8] for n in starts]

    def newcomers():
        seen = set()
        for _ in range(4):
            with Client(servers) as client:
                seen.add(client.read(0, 8))
            assert veteran.read(0, 8) == old[:8]  # and an odd count of calls shows round robin
        return seen

    _, new = random_dataset(tmp_path, 9000, 100, seed=1, replace=True)
    upgrade(south)
    assert newcomers() == {old[:8]}
    upgrade(replicas[first])
    assert newcomers() in ({old[:8]}, {new[:8]}), "one client address, one replica"
    upgrade(replicas[1 - first])
    assert newcomers() == {new[:8]}
    replicas[first].kill()
    assert newcomers() == {new[:8]}
