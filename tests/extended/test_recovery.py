"""What real networks, proxies and parent processes do."""

import os
import subprocess
import sys

import grpc
import pytest
from support.network import lies
from support.network.link import Line, Link
from support.network.relay import Relay
from support.processes.running import Servers, random_dataset

from pcbr.client import Client, ServerError
from pcbr.client.network import failures


@pytest.mark.parametrize("first_call", ["read", "refresh"])
def test_connections_that_a_nat_has_forgotten_are_replaced(shared, enter, first_call, caplog):
    links = [enter(Link(address)) for address in shared.addresses[:2]]
    client = enter(Client([link.address for link in links], timeout=1))
    client.read(0, 9)
    for link in links:
        link.forget()
    if first_call == "refresh":
        client.refresh()
    assert client.read(5, 9) == shared.data[5:14] and "carrying on" not in caplog.text
    assert [link.accepted for link in links] == [2, 2]


@pytest.mark.parametrize("direction", ["up", "down"])
def test_steady_progress_is_never_a_timeout(tmp_path, enter, direction):
    """The line takes a quarter of the timeout for a MiB, and the calls on it many times that."""
    up = direction == "up"
    path, data = random_dataset(tmp_path, 1 << 19 if up else 1 << 22, 2 if up else 1 << 20)
    servers, line = enter(Servers(path, 2 if up else 8)), Line()
    links = [enter(Link(address, **{direction: line})) for address in servers.addresses]
    client = enter(
        Client([link.address for link in links], "compact" if up else "shares", timeout=2)
    )
    client.read(0, 1)
    line.rate, before = 2 << 20, client.traffic
    starts, size = [1] * (160 if up else 1), client.info.message_bytes
    assert client.retrieve_many(starts, 1) == [data[size : 2 * size]] * len(starts)
    moved = getattr(client.traffic, f"{direction}loaded_bytes")
    assert 8 << 20 <= moved - getattr(before, f"{direction}loaded_bytes") < 11 << 20


@pytest.mark.parametrize(
    ("code", "status", "advice"),
    [("UNKNOWN", 413, "must allow 16 MiB"), ("UNAVAILABLE", 502, "cannot reach it")],
)
@pytest.mark.parametrize("secure", [False, True])
def test_a_proxys_refusal_is_not_blamed_on_tls(code, status, advice, secure):
    details = f"Received http2 header with status: {status}"
    text = str(failures.explain("a:1", getattr(grpc.StatusCode, code), details, secure))
    assert advice in text and "TLS" not in text and "certificate" not in text


def test_a_failed_back_end_is_not_blamed_on_tls(shared, enter):
    relay = enter(Relay(shared.addresses[0], answers=lies.refuse("UNAVAILABLE", "back end failed")))
    with pytest.raises(ServerError, match=r"\(back end failed\); try again later"):
        enter(Client([relay.address, shared.addresses[1]])).read(0, 1)


FORKING = """import os, signal, sys, threading
from pcbr.client import Client, PcbrError

def in_a_child(work):
    if not (pid := os.fork()):
        signal.alarm(30)
        try:
            print(len(work()), flush=True)
        except PcbrError as error:
            print(error, flush=True)
        os._exit(0)
    if os.waitpid(pid, 0)[1] & 127 == signal.SIGABRT:  # now and then, gRPC's own handler does
        print("aborted", flush=True)

def stalled():
    try:
        client.retrieve(0, 7)
    except PcbrError:
        pass

client = Client(sys.argv[1:], "compact", timeout=1)
file = client.open("data.bin", window=100)
file.read(5)
in_a_child(lambda: client.read(0, 9) + file.read(500))
in_a_child(lambda: client.retrieve(0, 7))
reader = threading.Thread(target=stalled)
reader.start()
input()
in_a_child(lambda: client.read(0, 9))
in_a_child(lambda: Client(sys.argv[1:]).read(0, 9))
reader.join()
print(len(client.read(0, 3)))"""


def test_a_forked_child_works_or_says_to_use_spawn(shared, enter):
    stalls = []

    def stall_blocks_of_seven(responses, context):
        if relay.requests[-1].queries[0].selection.block_length == 7:
            stalls.append(context)
            if len(stalls) == 2:
                print(file=process.stdin, flush=True)
            lies.stall(responses, context)
        return responses

    relay = enter(Relay(shared.addresses[0], answers=stall_blocks_of_seven))
    environment = {k: v for k, v in os.environ.items() if k != "GRPC_ENABLE_FORK_SUPPORT"}
    command = sys.executable, "-c", FORKING, relay.address, shared.addresses[1]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = enter(subprocess.Popen(command, env=environment, **pipes))
    works, times_out, inherited, new, parent = process.stdout.read().splitlines()
    assert (works, parent) == ("509", "3") and "did not answer in time" in times_out
    assert all("spawn" in line or line == "aborted" for line in (inherited, new))
