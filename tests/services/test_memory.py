"""What requests that are refused, or never finished, leave in a server."""

import socket
from contextlib import suppress

import grpc
import psutil
import pytest
from support.network.relay import channel, selection, stub
from support.processes.running import Servers, eventually, random_dataset

from pcbr.core.formats.framing import field_head

PADDING = field_head(15, 8 << 20) + bytes(8 << 20)  # a field that no request knows
SERVICE = "/pcbr.v1.ReplicaService"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    path, _ = random_dataset(tmp_path_factory.mktemp("memory"), 1 << 20, 1 << 16)
    with Servers(path, 1, "--max-queue=64MiB") as servers:
        servers[0].id = servers.id
        yield servers[0]


def resident_mib(server):
    return psutil.Process(server.process.pid).memory_info().rss >> 20


@pytest.mark.parametrize("status", ["RESOURCE_EXHAUSTED", "INVALID_ARGUMENT", "NOT_FOUND"])
def test_refused_requests_leave_no_memory_behind(server, enter, status):
    connection = enter(channel(server.address, ("grpc.http2.bdp_probe", 0)))
    dataset_id = "00" * 32 if status == "NOT_FOUND" else server.id
    request = selection(dataset_id, 99 if status == "INVALID_ARGUMENT" else 16)
    request = request.SerializeToString() + PADDING
    if status == "RESOURCE_EXHAUSTED":
        next(unread := stub(connection).Retrieve(selection(server.id, 16, 16, queries=12)))
        assert unread.is_active()
    before = resident_mib(server)
    for _ in range(20):
        call = connection.unary_stream(f"{SERVICE}/Retrieve")(request)
        with suppress(grpc.RpcError):
            list(call)
        assert call.code().name == status
    eventually(lambda: resident_mib(server) - before < 80, 10)


def frame(kind, flags, stream, payload=b""):
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload


def offered_bytes(address, path, calls):
    """Begins uploads of 16 MiB, and sends as much as flow control allows, short of the end."""
    host, port = address.split(":")
    fields = {":method": "POST", ":scheme": "http", ":path": path, ":authority": address}
    fields |= {"content-type": "application/grpc", "te": "trailers"}
    headers = b"".join(
        b"\0%c%b%c%b" % (len(name), name.encode(), len(value), value.encode())
        for name, value in fields.items()
    )
    data, opening, settings, ping, window_update = 0, 1, 4, 6, 8
    sent, granted, first_window = dict.fromkeys(range(1, 2 * calls, 2), 5), {0: 65535}, 65535
    with socket.create_connection((host, int(port))) as link, link.makefile("rb") as incoming:
        link.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(settings, 0, 0))
        for stream in sent:
            link.sendall(frame(opening, 4, stream, headers))
            link.sendall(frame(data, 0, stream, b"\0" + (16 << 20).to_bytes(4)))
        link.settimeout(0.3)
        with suppress(TimeoutError):
            while head := incoming.read(9):
                kind, flags, stream = head[3], head[4], int.from_bytes(head[5:])
                payload = incoming.read(int.from_bytes(head[:3]))
                if kind == window_update:
                    granted[stream] = granted.get(stream, 0) + int.from_bytes(payload)
                elif kind in (settings, ping) and not flags:
                    link.sendall(frame(kind, 1, 0, payload if kind == ping else b""))
                    for at in range(0, len(payload) if kind == settings else 0, 6):
                        if payload[at : at + 2] == b"\0\4":
                            first_window = int.from_bytes(payload[at + 2 : at + 6])
                for stream in sent:
                    limit = min(first_window + granted.get(stream, 0), 16 << 20)
                    while min(limit - sent[stream], granted[0] - sum(sent.values())) >= 16384:
                        link.sendall(frame(data, 0, stream, bytes(16384)))
                        sent[stream] += 16384
    return sum(sent.values())


@pytest.mark.parametrize(
    "path",
    [
        f"{SERVICE}/Retrieve",
        "/grpc.health.v1.Health/Check",
        "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
    ],
)
def test_a_connection_uploads_two_requests_at_a_time(server, path):
    assert 0 < offered_bytes(server.address, path, calls=6) <= (2 * 16 + 4) << 20
    assert "Traceback" not in server.log
