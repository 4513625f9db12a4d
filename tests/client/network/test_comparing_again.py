"""Address B comes to lead to server A. From then on no query may leave."""

import signal

import pytest
from support.network import lies
from support.network.link import Link
from support.network.relay import Relay, honest
from support.processes.running import Listener, eventually, flags, http_get

from pcbr.client import Client, UsageError
from pcbr.client.network import replica, server_pool


class Scene:
    def __init__(self, shared, enter):
        self.a, self.b = (enter(Relay(address)) for address in shared.addresses[:2])
        self.link, self.descriptions = enter(Link(self.b.address)), []
        self.a.description = lambda message, context: self.descriptions.append(message) or message
        self.addresses = [self.a.address, self.link.address]

    def reconnect_b_to_a(self):
        self.link.upstream = self.a.address
        self.link.cut()

    def proxy_b_to_a(self):
        """The connection stays, as it does when a proxy ends it."""
        self.b.description = lambda message, context: self.descriptions[0]


@pytest.fixture
def scene(shared, enter):
    return Scene(shared, enter)


def refused(client):
    with pytest.raises(UsageError, match="lead to one server"):
        client.retrieve(42, 3)


def test_the_steady_state_needs_no_comparison(scene, enter):
    client = enter(Client(scene.addresses))
    for start in range(20):
        client.retrieve(start, 1)
    assert len(scene.descriptions) == scene.link.accepted == 1


@pytest.mark.parametrize("move", [Scene.reconnect_b_to_a, Scene.proxy_b_to_a])
def test_after_a_refused_refresh_for_every_version(scene, enter, move):
    client = enter(Client(scene.addresses))
    held = client.snapshot()
    client.refresh()
    move(scene)
    with pytest.raises(UsageError, match="lead to one server"):
        client.refresh()
    for each in client, held, client:
        refused(each)
    assert not scene.a.requests


def test_after_two_servers_turn_out_to_have_one_operator(scene, enter):
    def of_one_operator(message, context):
        message.operator_id = "acme"
        return message

    client = enter(Client(scene.addresses))
    scene.a.description = scene.b.description = of_one_operator
    for call in client.refresh, lambda: client.retrieve(42, 3):
        with pytest.raises(UsageError, match="lead to one operator"):
            call()


def test_the_gateway_after_sighup(scene, enter):
    gateway = enter(Listener("gateway", "--listen=127.0.0.1:0", *flags(scene.addresses)))
    url = f"http://{gateway.address}/data.bin"
    scene.proxy_b_to_a()
    gateway.process.send_signal(signal.SIGHUP)
    eventually(lambda: "not refreshed" in gateway.log)
    assert http_get(url) == 502 and not scene.a.requests


@pytest.mark.parametrize("checks_missed", [0, 2])
def test_after_a_silent_reconnect(scene, enter, monkeypatch, checks_missed):
    """With checks missed, the connection seems to drop in the instant before the call starts."""
    client = enter(Client(scene.addresses))
    client.retrieve(0, 1)
    scene.a.requests.clear()
    scene.link.delay, is_connected = 0.1, replica.is_connected
    channel = client._pool._replicas[1]._channel
    scene.reconnect_b_to_a()
    eventually(lambda: not is_connected(channel))
    stale = [True] * (checks_missed and checks_missed + 1)
    monkeypatch.setattr(
        replica,
        "is_connected",
        lambda c: (c is channel and stale and stale.pop()) or is_connected(c),
    )
    refused(client)
    assert len(scene.a.requests) <= bool(checks_missed)  # its own at most


def test_a_reconnect_to_the_same_server_costs_one_comparison(shared, scene, enter):
    client = enter(Client(scene.addresses))
    scene.link.cut()
    eventually(lambda: not replica.is_connected(client._pool._replicas[1]._channel))
    assert client.read(0, 9) == client.read(0, 9) == shared.data[:9]
    assert len(scene.descriptions) == len(scene.a.requests) == 2


def test_after_a_run_of_full_queues(scene, enter):
    def busy(responses, context):
        if len(scene.b.requests) == 3:
            scene.proxy_b_to_a()
            scene.b.answers = honest
        lies.refuse("RESOURCE_EXHAUSTED")(responses, context)

    scene.b.answers = busy
    refused(enter(Client(scene.addresses)))
    assert len(scene.b.requests) == 3


def test_after_a_minute_and_unnoticed_by_a_steady_reader(scene, enter, monkeypatch):
    client, clock = enter(Client(scene.addresses)), server_pool.monotonic
    scene.proxy_b_to_a()
    monkeypatch.setattr(server_pool, "monotonic", lambda: clock() + 61)
    with client._pool._comparing_in_background:  # so that only the minute's own check can act
        refused(client)
    assert not scene.a.requests
    scene.b.description = honest
    monkeypatch.undo()
    client.retrieve(0, 1)
    scene.b.description, asked = lies.stall, len(scene.descriptions)
    monkeypatch.setattr(server_pool, "monotonic", lambda: clock() + 31)
    assert client.retrieve(0, 1) and client.retrieve(0, 1)
    eventually(lambda: len(scene.descriptions) == asked + 1)
