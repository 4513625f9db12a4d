"""The right bytes from real servers, at the awkward sizes."""

from fractions import Fraction

import numpy as np
import pytest
from support.network.relay import Relay
from support.processes.running import Servers, random_dataset
from support.schemes import reference

from pcbr.client import Client, DatasetInfo, UsageError

SCHEMES = ["auto", "capacity", "compact", "shares"]


@pytest.mark.parametrize("messages", [1, 2, 3, 5, 6])
def test_every_block_and_exactly_the_papers_rate_on_the_wire(tmp_path, enter, messages):
    size = 12**messages if messages <= 3 else 6**messages  # which every L below divides
    path, data = random_dataset(tmp_path, messages * size, size)
    servers = enter(Servers(path, 4 if messages <= 3 else 3))
    relays = [enter(Relay(address)) for address in servers.addresses]
    for n in range(2, len(relays) + 1):
        rates = {"compact": Fraction(n - 1, n), "shares": Fraction(1, n)}
        for scheme in SCHEMES[1:]:
            client = enter(Client([relay.address for relay in relays[:n]], scheme))
            for count in range(1, messages + 1):
                for start in range(messages - count + 1):
                    before = sum(relay.answer_bytes for relay in relays)
                    assert client.retrieve(start, count) == data[start * size :][: count * size]
                    downloaded = sum(relay.answer_bytes for relay in relays) - before
                    rate = rates.get(scheme) or reference.rate(n, messages, count)
                    assert Fraction(count * size, downloaded) == rate


@pytest.mark.parametrize(
    ("size", "message_bytes", "backend"),
    [(1, 1, "auto"), (7, 1, "numpy"), (1, 4096, "auto"), (34, 33, "auto"), (450, 67, "numpy")],
)
def test_awkward_sizes(tmp_path, enter, size, message_bytes, backend):
    path, data = random_dataset(tmp_path, size, message_bytes)
    servers = enter(Servers(path, 3, "--backend", backend))
    messages = -(-size // message_bytes)
    for scheme in SCHEMES:
        for n in 2, 3:
            client = enter(Client(servers.addresses[:n], scheme))
            for count in range(1, messages + 1):
                starts = range(messages - count + 1)
                blocks = [
                    data[start * message_bytes :][: count * message_bytes] for start in starts
                ]
                assert client.retrieve_many(starts, count) == blocks


def test_every_number_of_servers(tmp_path, enter):
    path, data = random_dataset(tmp_path, 7 * 101 - 3, 101)
    addresses = enter(Servers(path, 16)).addresses
    for n in range(2, 17):
        for scheme in SCHEMES:
            with Client(addresses[:n], scheme) as client:
                assert client.retrieve_many([0, 4], 3) == [data[:303], data[404:]]


@pytest.mark.parametrize("scheme", ["auto", "shares"])
def test_byte_ranges_are_slices(shared, scheme):
    end = len(shared.data)
    with Client(shared.addresses, scheme) as client:
        assert client.info == DatasetInfo(shared.id, end, 1001, 97)
        for offset in 0, 1, 1000, 1001, 1002, end - 1001, end - 1, end, end + 1, 1 << 70:
            for length in 0, 1, 2, 1001, 1002, 1003, end - 1, end, 1 << 70:
                assert client.read(offset, length) == shared.data[offset : offset + length]


def test_queries_and_answers_past_grpcs_default_limit(tmp_path, enter):
    path, data = random_dataset(tmp_path, 80 << 20, 1 << 20)
    relays = [enter(Relay(address)) for address in enter(Servers(path, 2)).addresses]
    addresses = [relay.address for relay in relays]
    assert enter(Client(addresses, "capacity")).retrieve(71, 5) == data[71 << 20 : 76 << 20]
    assert max(request.ByteSize() for request in relays[0].requests) > 4 << 20
    for scheme in "capacity", "compact":
        assert enter(Client(addresses, scheme)).retrieve(3, 70) == data[3 << 20 : 73 << 20]


def test_a_row_larger_than_grpcs_default_limit(tmp_path, enter):
    size = (9 << 20) + 1
    path, data = random_dataset(tmp_path, 3 * size - 5, size)
    client = enter(Client(enter(Servers(path, 2)).addresses, "compact"))
    assert client.retrieve_many([1, 0], 2) == [data[size:], data[: 2 * size]]


def test_numpy_integers_do_not_overflow(shared):
    with Client(shared.addresses) as client:
        assert client.retrieve_many(np.array([90], np.uint8), np.int8(2)) == [
            shared.data[90090:92092]
        ]


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda client: client.retrieve(96, 2), "from 0 to 95"),
        (lambda client: client.retrieve(-1, 2), "out of range"),
        (lambda client: client.retrieve(0, 0), "from 1 to 97"),
        (lambda client: client.retrieve(1.0, 1), "must be an integer"),
        (lambda client: client.retrieve_many([*[0] * 999, 97], 1), "out of range"),
        (lambda client: client.iter_many([], 98), "from 1 to 97"),
        (lambda client: client.read(-1, 1), "negative"),
        (lambda client: (client.close(), client.read(0, 1)), "closed"),
    ],
)
def test_a_bad_call_sends_nothing(shared, enter, call, complaint):
    relay = enter(Relay(shared.addresses[0]))
    with pytest.raises(UsageError, match=complaint):
        call(enter(Client([relay.address, shared.addresses[1]])))
    assert not relay.requests
