"""`serve --web`, called with plain HTTP as the Connect protocol lays down."""

import base64
import http.client
import json
import shutil
import socket
import ssl
import sys
import time
from contextlib import closing

import psutil
import pytest
from google.protobuf import json_format
from support.network.certificates import issue
from support.network.relay import channel, selection, stub
from support.processes.running import Servers, dead_address, eventually, fails, random_dataset

from pcbr.v1 import pcbr_pb2 as pb

PATH = "/pcbr.v1.ReplicaService/"
OPTIONS = "--web=127.0.0.1:0", "--metrics=127.0.0.1:0"
SITE = {"Origin": "https://maps.example"}


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    return random_dataset(tmp_path_factory.mktemp("web"), 16 << 20, 1 << 20)[0]


def started(servers):
    servers[0].id = servers.id
    return servers[0]


@pytest.fixture(scope="module")
def server(large):
    with Servers(large, 1, *OPTIONS) as servers:
        yield started(servers)


@pytest.fixture
def start(large, enter):
    return lambda *options: started(enter(Servers(large, 1, *OPTIONS, *options)))


@pytest.fixture
def connect(enter):
    def connect(server, tls=None):
        address = server.web.partition("//")[2]
        if tls:
            return enter(closing(http.client.HTTPSConnection(address, timeout=20, context=tls)))
        (link := enter(closing(http.client.HTTPConnection(address, timeout=20)))).connect()
        link.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 17)
        return link

    return connect


def envelope(message, flags=0):
    message = message if isinstance(message, bytes) else message.SerializeToString()
    return bytes([flags]) + len(message).to_bytes(4) + message


def send(link, method, body=b"", headers=None, codec="proto"):
    kind = f"application/{codec}" if method == "Describe" else f"application/connect+{codec}"
    link.request("POST", PATH + method, body, {"Content-Type": kind} | (headers or {}))
    return link


def call(*arguments, **options):
    return send(*arguments, **options).getresponse()


def stream(response):
    """The messages, and the code of the error or None."""
    assert response.status == 200
    messages = []
    while True:
        head = response.read(5)
        messages.append(response.read(int.from_bytes(head[1:])))
        if head[0]:
            assert head[0] == 2 and not response.read()
            return messages[:-1], json.loads(messages[-1]).get("error", {}).get("code")


def answers(responses):
    return b"".join(piece.data for response in responses for piece in response.answers)


def outcome(response):
    messages, code = stream(response)
    return code or len(answers(map(pb.RetrieveResponse.FromString, messages)))


def begin_upload(link, size, length=None):
    """Only the headers and the envelope's head are sent."""
    length = {"Content-Length": str(length or size + 5)}
    return send(link, "Retrieve", b"\0" + size.to_bytes(4), length)


def test_it_is_the_same_service_with_the_same_metrics(start, connect, enter, large):
    server = start()
    link, grpc, log = connect(server), stub(enter(channel(server.address))), server.log
    described = pb.DescribeResponse.FromString(call(link, "Describe").read())
    assert described == grpc.Describe(pb.DescribeRequest())
    table = pb.GetTableRequest(dataset_id=bytes.fromhex(server.id), table=pb.TABLE_DIGESTS)
    (piece,), _ = stream(call(link, "GetTable", envelope(table)))
    assert pb.GetTableResponse.FromString(piece).data == (large / "digests").read_bytes()
    request = selection(server.id, 16, block_length=3, queries=2)
    request.queries[0].selection.digits = b"\x5a\xc3"
    messages, code = stream(call(link, "Retrieve", envelope(request)))
    expected = answers(grpc.Retrieve(request))
    assert answers(map(pb.RetrieveResponse.FromString, messages)) == expected and not code
    assert any(expected) and server.metric("queries_total") == 4
    assert outcome(call(link, "Retrieve", envelope(request, flags=1))) == "invalid_argument"
    assert outcome(call(link, "Retrieve", envelope(b"\xff"))) == "invalid_argument"
    assert server.metric('calls_total{code="OK",method="Retrieve"}') == 2
    assert server.metric('calls_total{code="INVALID_ARGUMENT",method="Retrieve"}') == 2
    link.send(b"GET /\xff secret HTTP/9\r\n\r\n")
    assert b" 400 " in link.sock.recv(99) and server.log == log


def test_json(server, connect):
    link = connect(server)
    assert json.load(call(link, "Describe", b"{}", codec="json"))["limits"]["maxQueries"] == 1024
    request = json_format.MessageToJson(selection(server.id, 16)).encode()
    messages, code = stream(call(link, "Retrieve", envelope(request), codec="json"))
    pieces = [piece for message in messages for piece in json.loads(message)["answers"]]
    assert sum(len(base64.b64decode(piece["data"])) for piece in pieces) == 1 << 20 and not code
    for bad in b"{", b"[]", b'{"queries": 1}', b"\xff", b"[" * 100_000:
        assert stream(call(link, "Retrieve", envelope(bad), codec="json"))[1] == "invalid_argument"
    for count, cause in (1024, b"dataset"), (300_000, b"at most 1024"):
        many = envelope(b'{"queries":[%s]}' % b",".join([b"{}"] * count))
        assert cause in call(link, "Retrieve", many, codec="json").read()
    long = envelope(request.ljust((1 << 20) + 1))
    assert stream(call(link, "Retrieve", long, codec="json"))[1] == "resource_exhausted"


def test_errors_have_the_protocols_forms(server, connect):
    good = envelope(selection(server.id, 16))
    for body, headers, code in [
        (envelope(selection("00" * 32, 16)), {}, "not_found"),
        (envelope(selection(server.id, 99)), {}, "invalid_argument"),
        (good[:-1], {}, "invalid_argument"),
        (good + b"junk", {}, "invalid_argument"),
        (good + good, {}, "invalid_argument"),
        (iter([good, b"a later chunk"]), {}, "invalid_argument"),
        (iter([good[:9], good[9:]]), {}, 1 << 20),
        (b"", {}, "invalid_argument"),
        (good, {"Connect-Timeout-Ms": "soon"}, "invalid_argument"),
        (good, {"Connect-Content-Encoding": "gzip"}, "unimplemented"),
    ]:
        assert outcome(call(connect(server), "Retrieve", body, headers)) == code
    response = call(connect(server), "Describe", headers={"Content-Encoding": "gzip"})
    assert (response.status, json.load(response)["code"]) == (501, "unimplemented")
    assert call(connect(server), "Other").status == 404
    assert call(connect(server), "Describe", headers={"Content-Type": "text/plain"}).status == 415
    (link := connect(server)).request("GET", PATH + "Describe")
    assert link.getresponse().status == 405


def test_a_client_that_expects_100_continue_is_asked_for_its_body(server, connect):
    body = envelope(selection(server.id, 16))
    headers = {"Expect": "100-Continue", "Content-Length": str(len(body))}
    link = send(connect(server), "Retrieve", None, headers)
    assert link.sock.recv(99) == b"HTTP/1.1 100 Continue\r\n\r\n"
    link.send(body)
    assert outcome(link.getresponse()) == 1 << 20
    link = send(connect(server), "Retrieve", None, headers | {"Content-Length": str(17 << 20)})
    assert link.sock.recv(12) == b"HTTP/1.1 200", "one that is too large is refused unsent"


WITH_BUGS = """
import runpy
from pcbr.core.formats import wire

def broken(*arguments):
    raise KeyError("sec" + "ret")

wire.decode_table_request = wire.request_from_json = broken
runpy.run_module("pcbr.cli", run_name="__main__")
"""


def test_a_bug_is_logged_without_its_text(large, connect, enter):
    server = started(enter(Servers(large, 1, *OPTIONS, launcher=[sys.executable, "-c", WITH_BUGS])))
    assert outcome(call(connect(server), "GetTable", envelope(b""))) == "unknown"
    assert call(connect(server), "Retrieve", envelope(b"{}"), codec="json").status == 500
    over_grpc = stub(enter(channel(server.address))).GetTable(pb.GetTableRequest())
    assert over_grpc.code().name == "UNKNOWN"
    assert server.metric('calls_total{code="UNKNOWN",method="GetTable"}') == 2
    assert server.log.count("unexpected KeyError") == server.log.count("in broken") == 3
    assert "secret" not in server.log + over_grpc.details()


def test_any_site_may_call_unless_some_are_named(server, start, connect):
    def preflight(server, headers):
        (link := connect(server)).request("OPTIONS", PATH + "Retrieve", headers=headers)
        return link.getresponse()

    allowed = preflight(server, SITE).headers
    assert "connect-protocol-version" in allowed["Access-Control-Allow-Headers"].lower()
    for headers in allowed, call(connect(server), "Retrieve", headers=SITE).headers:
        assert headers["Access-Control-Allow-Origin"] == "*"
        assert "Access-Control-Allow-Credentials" not in headers
        assert headers["Cache-Control"] == "no-store"
    choosy = start("--web-origins=https://Maps.example/, http://localhost:8000")
    assert preflight(choosy, SITE).headers["Access-Control-Allow-Origin"] == SITE["Origin"]
    stranger = {"Origin": "https://other.example"}
    for response in preflight(choosy, stranger), call(connect(choosy), "Describe", b"", stranger):
        assert response.status == 403 and "Access-Control-Allow-Origin" not in response.headers
    assert "not an origin" in fails("serve", "dataset", "--web-origins=maps.example")


def test_an_upload_is_bounded_before_it_is_read(start, connect):
    server, too_much = start("--max-queue=64MiB", "--max-stall=1"), (16 << 20) + 1
    for size, length in (too_much, 99), (99, too_much + 5):
        refusal = begin_upload(connect(server), size, length).getresponse()
        assert outcome(refusal) == "resource_exhausted"
    stalled = begin_upload(connect(server), 16 << 20)
    eventually(lambda: server.metric("queue_bytes") == 32 << 20)
    begin_upload(connect(server), 15 << 20)
    eventually(lambda: server.metric("queue_bytes") == 62 << 20)
    assert outcome(begin_upload(connect(server), 8 << 20).getresponse()) == "resource_exhausted"
    assert call(connect(server), "Describe").status == 200
    whole = envelope(selection(server.id, 16, block_length=16))
    eventually(lambda: outcome(call(connect(server), "Retrieve", whole)) == 16 << 20)
    assert outcome(stalled.getresponse()) == "resource_exhausted"


@pytest.mark.parametrize("ending", ["hang-up", "deadline"])
def test_a_client_that_stops_reading_holds_nothing_once_it_ends(start, connect, ending):
    server = start()
    endless = envelope(selection(server.id, 16, block_length=16, queries=1000))
    deadline = {"Connect-Timeout-Ms": "1500"} if ending == "deadline" else {}
    link = send(connect(server), "Retrieve", endless, deadline)
    eventually(lambda: server.metric("pass_queries_count"))
    if ending == "hang-up":
        link.close()
    eventually(lambda: server.metric("queue_calls") == 0, 10)
    assert server.metric("pass_queries_count") < 12 and "Traceback" not in server.log
    eventually(lambda: not is_connected(server), 10)


def is_connected(server):
    port, sockets = int(server.web.rpartition(":")[2]), psutil.Process(server.process.pid)
    return any(each.raddr and each.laddr.port == port for each in sockets.net_connections())


def test_a_deadline_covers_the_upload(server, connect):
    headers = {"Content-Length": "99", "Connect-Timeout-Ms": "50"}
    assert outcome(call(connect(server), "Retrieve", b"\0", headers)) == "deadline_exceeded"


def test_sigterm_lets_calls_finish(start, connect):
    server = start()
    request = envelope(selection(server.id, 16, block_length=16, queries=2))
    running = call(connect(server), "Retrieve", request)
    server.process.terminate()
    eventually(lambda: call(connect(server), "Describe").status == 503)
    time.sleep(1.5)
    assert outcome(call(connect(server), "Retrieve", request)) == "unavailable"
    assert outcome(running) == 32 << 20
    assert server.process.wait(20) == 0 and "Traceback" not in server.log


def test_an_old_connection_is_closed_at_once_or_after_its_call(start, connect):
    server = start("--max-connection-age=2s")
    unused, idle, busy, body = *(connect(server) for _ in "123"), selection(server.id, 16)
    assert call(idle, "Describe").read() and call(idle, "Describe").read()
    sock = begin_upload(busy, body.ByteSize()).sock.dup()
    assert not unused.sock.recv(1) and not idle.sock.recv(1)
    time.sleep(0.2)
    busy.send(body.SerializeToString())
    with sock:
        assert outcome(busy.getresponse()) == 1 << 20 and not sock.recv(1)


def test_tls_client_certificates_and_their_renewal(start, connect, tmp_path):
    files, clients = issue(tmp_path / "server"), issue(tmp_path / "clients")
    server = start("--tls-cert", files.cert, "--tls-key", files.key, "--tls-client-ca", clients.ca)

    def admits(authority, identity, version=ssl.TLSVersion.TLSv1_3):
        context = ssl.create_default_context(cafile=authority.ca)
        context.maximum_version = version
        if identity:
            context.load_cert_chain(identity.cert, identity.key)
        try:
            status = call(link := connect(server, context), "Describe").status
            return status == 200 and not link.sock.session.has_ticket
        except OSError:
            return False

    assert server.web.startswith("https://") and admits(files, clients)
    assert not admits(files, None) and not admits(files, files)
    assert not admits(files, clients, ssl.TLSVersion.TLSv1_2), "its sessions can be resumed"
    renewed = issue(tmp_path / "renewed")
    for new, old in (renewed.cert, files.cert), (renewed.key, files.key), (renewed.ca, clients.ca):
        shutil.copy(new, old)
    assert admits(renewed, renewed)
    assert not admits(files, renewed) and not admits(renewed, clients)
    assert not admits(renewed, None) and "Traceback" not in server.log


def test_a_grpc_client_is_told_that_it_has_the_wrong_port(server):
    line = fails("info", "-s", server.web.partition("//")[2], "-s", server.address)
    assert "not its --web" in line


def test_plaintext_off_loopback_and_a_taken_port_are_refused(large):
    words = "serve", large, "--listen=127.0.0.1:0", "--web"
    assert "--insecure" in fails(*words, "192.0.2.1:7443")
    with dead_address() as taken:
        assert f"cannot listen on {taken}" in fails(*words, taken)
