"""retrieve_many, iter_many, threads, and files of starts."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count, islice

import pytest
from support.network.relay import Relay
from support.processes.running import fails, flags, succeeds

from pcbr.client import Client


def block(shared, start, length):
    return shared.data[start * 1001 :][: length * 1001]


def test_a_batch_is_one_call(shared, enter):
    relay = enter(Relay(shared.addresses[0]))
    client = enter(Client([relay.address, shared.addresses[1]], "compact"))
    starts = random.Random(0).choices(range(94), k=600)
    assert client.retrieve_many(starts, 4) == [block(shared, start, 4) for start in starts]
    assert sorted(len(request.queries) for request in relay.requests) == [88, 256, 256]
    assert client.retrieve_many([], 4) == []


def test_a_servers_limits_are_kept(shared, enter):
    def modest(description, context):
        description.limits.max_queries, description.limits.max_request_bytes = 7, 1 << 20
        return description

    relay = enter(Relay(shared.addresses[0], description=modest))
    client = enter(Client([relay.address, shared.addresses[1]], "capacity"))
    assert client.retrieve_many(range(20), 50) == [block(shared, start, 50) for start in range(20)]
    assert client.retrieve(3, 7) == block(shared, 3, 7)
    assert max(len(request.queries) for request in relay.requests) == 7
    assert max(request.ByteSize() for request in relay.requests) <= 1 << 20


@pytest.mark.parametrize(("scheme", "batch"), [("compact", 256), ("auto", 16384)])
def test_iter_many_takes_endless_starts_a_little_at_a_time(shared, enter, scheme, batch):
    taken = count()
    blocks = enter(Client(shared.addresses, scheme)).iter_many((n % 97 for n in taken), 1)
    assert list(islice(blocks, 2000)) == [block(shared, n % 97, 1) for n in range(2000)]
    assert next(taken) <= 2000 + 3 * batch


def test_the_next_batch_is_sent_before_the_first_is_answered(shared, enter):
    both = threading.Barrier(2, timeout=30)
    relay = enter(Relay(shared.addresses[0], answers=lambda r, context: (both.wait(), r)[1]))
    client = enter(Client([relay.address, shared.addresses[1]], "compact"))
    assert client.retrieve_many([0] * 512, 1) == [block(shared, 0, 1)] * 512


def test_threads_share_a_client_with_mixed_block_lengths(shared, enter):
    client = enter(Client(shared.addresses))

    def work(seed):
        rng = random.Random(seed)
        length = rng.choice([1, 2, 5, 60])
        starts = rng.choices(range(98 - length), k=rng.randint(1, 5))
        return client.retrieve_many(starts, length) == [block(shared, s, length) for s in starts]

    with ThreadPoolExecutor(16) as pool:
        assert all(pool.map(work, range(200)))


@pytest.mark.parametrize(
    "stored",
    [
        b"5\n95\n0\n5",
        b'\xef\xbb\xbf# wanted\r\n 5 \r\n\r\n"95",\r\n0.0;\r\n005 # again\r\n',
        "5\r95\r0\xa0\r5\r".encode("utf-16"),
    ],
)
def test_a_file_of_starts(shared, tmp_path, stored):
    (tmp_path / "starts").write_bytes(stored)
    words = "get", *flags(shared.addresses), "--count", 2, "--starts"
    expected = b"".join(block(shared, start, 2) for start in (5, 95, 0, 5))
    assert succeeds(*words, tmp_path / "starts") == expected
    assert succeeds(*words, "-", input=stored) == expected


@pytest.mark.parametrize(
    ("stored", "complaint"),
    [
        (b"1\n1,2\n", "line 2: write one whole number"),
        (b"1\n" * 900 + b"96\n", "line 901: the start must be from 0 to 95"),
        (b"\n", "holds no starts"),
        (b"\x89PNG", "is not text"),
    ],
    ids=["two", "range", "empty", "binary"],
)
def test_a_bad_file_of_starts(shared, stored, complaint):
    words = "get", *flags(shared.addresses), "--count", 2, "--starts", "-"
    assert complaint in fails(*words, input=stored)
