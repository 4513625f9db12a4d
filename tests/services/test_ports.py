"""The server's ports under a crowd of connections, and while it stops."""

import http.client
import re
import resource
import socket
import time
from contextlib import closing

import grpc
import psutil
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from support.network.link import Link
from support.network.relay import channel, health, selection, stub
from support.processes.running import PCBR, Servers, eventually, http_get, random_dataset

from pcbr.v1 import pcbr_pb2 as pb

OPTIONS = "--web=127.0.0.1:0", "--metrics=127.0.0.1:0"
MIB = 1 << 20
DESCRIPTORS = 256


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return random_dataset(tmp_path_factory.mktemp("ports"), 8 * MIB, MIB)[0]


def started(servers):
    (server,) = servers
    server.id = servers.id
    server.ports = {"grpc": server.address, "web": server.web.removeprefix("http://")}
    server.ports["metrics"] = re.search(r"metrics on http://([^/]+)", server.log)[1]
    return server


@pytest.fixture
def server(dataset, enter):
    return started(enter(Servers(dataset, 1, *OPTIONS)))


@pytest.fixture(scope="module")
def cramped(dataset):
    limited = f'ulimit -Sn 64 && ulimit -Hn {DESCRIPTORS} && exec "$@"'
    with Servers(dataset, 1, *OPTIONS, launcher=["sh", "-c", limited, "sh", *PCBR]) as servers:
        yield started(servers)


def connect(address):
    host, port = address.split(":")
    return socket.create_connection((host, int(port)), timeout=20)


def retrieve_over_http(server, enter, block_length):
    link = enter(closing(http.client.HTTPConnection(server.ports["web"], timeout=20)))
    link.connect()
    link.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
    request = selection(server.id, 8, block_length).SerializeToString()
    body = b"\0" + len(request).to_bytes(4) + request
    headers = {"Content-Type": "application/connect+proto"}
    link.request("POST", "/pcbr.v1.ReplicaService/Retrieve", body, headers)
    return link.getresponse()


def is_whole(response, size):
    body = response.read()
    return len(body) > size and body.endswith(b"{}")


def test_the_soft_limit_on_descriptors_is_raised(cramped):
    assert resource.prlimit(cramped.process.pid, resource.RLIMIT_NOFILE)[0] == DESCRIPTORS


@pytest.mark.parametrize("port", ["web", "metrics", "grpc"])
def test_idle_connections_on_one_port_stop_no_call(cramped, enter, port):
    log = cramped.log
    running = retrieve_over_http(cramped, enter, 8)
    crowd = [enter(connect(cramped.ports[port])) for _ in range(DESCRIPTORS + 20)]
    turned_away = crowd[-1] if port == "grpc" else crowd[DESCRIPTORS // 2]
    turned_away.settimeout(8)  # less than any timeout of the server's
    assert turned_away.recv(1) == b""
    assert is_whole(retrieve_over_http(cramped, enter, 1), MIB)
    assert http_get(f"http://{cramped.ports['metrics']}/healthz") == "200 OK\n"
    if port != "grpc":
        assert health(cramped.address) == "SERVING"
    assert is_whole(running, 8 * MIB)
    assert cramped.log == log


@pytest.mark.parametrize("port", ["web", "metrics"])
def test_a_port_that_is_out_of_descriptors_waits_quietly(server, enter, port):
    log = server.log
    process = psutil.Process(server.process.pid)
    limits = process.rlimit(resource.RLIMIT_NOFILE)
    process.rlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    waiting = enter(connect(server.ports[port]))
    waiting.sendall(b"GET /other HTTP/1.0\r\n\r\n")
    before = process.cpu_times()
    time.sleep(0.5)
    after = process.cpu_times()
    process.rlimit(resource.RLIMIT_NOFILE, limits)
    assert b" 404 " in waiting.recv(99)
    assert after.user + after.system - before.user - before.system < 0.15
    assert server.log == log


def test_sigterm_waits_for_answers_in_grpc_sockets(server, enter):
    link = enter(Link(server.address, down=3_000_000))
    call = stub(enter(channel(link.address))).Retrieve(selection(server.id, 8, 6))
    eventually(lambda: link.down.bytes > 50_000)
    server.process.terminate()
    assert sum(len(piece.data) for each in call for piece in each.answers) == 6 * MIB
    assert server.process.wait(15) == 0
    assert "Traceback" not in server.log


def test_an_old_connection_stays_until_its_last_answer_has_arrived(dataset, enter):
    server = started(enter(Servers(dataset, 1, *OPTIONS, "--max-connection-age=300ms")))
    link = enter(Link(server.address, down=4_000_000))
    call = stub(enter(channel(link.address))).Retrieve(selection(server.id, 8, 8))
    assert sum(len(piece.data) for each in call for piece in each.answers) == 8 * MIB


def test_sigterm_waits_for_answers_in_web_sockets(server, enter):
    response = retrieve_over_http(server, enter, 1)
    server.process.terminate()
    time.sleep(1.5)
    assert server.process.poll() is None, "a container's sockets end with its process"
    assert is_whole(response, MIB)
    assert server.process.wait(15) == 0


def test_idle_clients_and_health_watchers_do_not_delay_the_exit(server, enter):
    stub(enter(channel(server.address))).Describe(pb.DescribeRequest())
    assert is_whole(retrieve_over_http(server, enter, 1), MIB)
    for address in server.ports.values():
        enter(connect(address))
    checker = health_pb2_grpc.HealthStub(enter(channel(server.address)))
    watch = checker.Watch(health_pb2.HealthCheckRequest())
    next(watch)
    server.process.terminate()
    assert server.process.wait(15) == 0
    with pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
        list(watch)
    assert "Traceback" not in server.log
