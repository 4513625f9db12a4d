"""The client's checks hold for every server of the list, and from every way of making a client."""

from itertools import combinations

import fsspec
import pytest
from support.network.relay import Relay, channel, stub
from support.processes.running import fails, flags

from pcbr.client import Client, DatasetError, Server, UsageError
from pcbr.core.text import Address
from pcbr.v1 import pcbr_pb2 as pb


@pytest.mark.parametrize("field", ["instance_id", "operator_id"])
@pytest.mark.parametrize("pair", list(combinations(range(3), 2)), ids=str)
def test_every_pair_of_servers_is_compared(shared, enter, field, pair):
    def twin(description, context):
        setattr(description, field, b"one and the same")
        return description

    addresses = shared.addresses
    for place in pair:
        addresses[place] = enter(Relay(addresses[place], description=twin)).address
    for pin in None, shared.id:
        with pytest.raises(UsageError, match="lead to one"):
            Client(addresses, dataset=pin)


@pytest.mark.parametrize("place", range(3))
def test_one_server_anywhere_in_the_list_stops_a_majority(shared, folder_servers, place):
    addresses = folder_servers.addresses
    addresses.insert(place, shared.addresses[0])
    with pytest.raises(DatasetError, match="different datasets"):
        Client(addresses)


def test_a_pin_outlasts_a_refresh(shared, folder_servers, enter):
    relays = [enter(Relay(address)) for address in shared.addresses[:2]]
    client = enter(Client([relay.address for relay in relays], dataset=shared.id))
    other = stub(enter(channel(folder_servers.addresses[0]))).Describe(pb.DescribeRequest())

    def offer_another_first(description, context):
        description.datasets.insert(0, other.datasets[0])
        return description

    for relay in relays:
        relay.description = offer_another_first
    client.refresh()
    assert client.info.id == shared.id


@pytest.mark.parametrize("command", ["ls", "gateway --listen=127.0.0.1:0"])
def test_a_pin_in_the_environment_binds_the_commands(shared, command):
    words = *command.split(), *flags(shared.addresses)
    assert "does not serve" in fails(*words, env={"PCBR_DATASET": "ab" * 32})


def test_fsspec_takes_the_pin_and_the_scheme_that_it_is_given(shared, enter):
    relay = enter(Relay(shared.addresses[0]))
    options = {"servers": [relay.address, *shared.addresses[1:]], "skip_instance_cache": True}
    with pytest.raises(DatasetError, match="does not serve"):
        fsspec.filesystem("pcbr", dataset="ab" * 32, **options)
    fsspec.filesystem("pcbr", scheme="shares", **options).cat_file("data.bin", 0, 9)
    assert {query.subpackets for request in relay.requests for query in request.queries} == {1}


@pytest.mark.parametrize("place", range(3))
def test_one_plaintext_link_off_loopback_is_refused(shared, monkeypatch, place):
    monkeypatch.setattr(Address, "is_loopback", False)
    monkeypatch.setenv("PCBR_INSECURE", "0")
    servers = [Server(address, tls=at != place) for at, address in enumerate(shared.addresses)]
    for connect in (
        lambda: Client(servers),
        lambda: Client.from_config(servers=servers, environment=True),
        lambda: fsspec.filesystem("pcbr", servers=servers, skip_instance_cache=True),
    ):
        with pytest.raises(UsageError, match="--insecure"):
            connect()
