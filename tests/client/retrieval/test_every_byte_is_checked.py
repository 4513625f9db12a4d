"""One wrong bit fails a retrieval wherever it lies, and whichever bytes the caller wanted.

A bit that could pass would be a wrong result, or would tell its server something about the block.
"""

import io

import pytest
from support.datasets.awkward import FILES
from support.network import lies
from support.network.relay import Relay
from support.processes.running import Servers

from pcbr.client import Client, ServerError, VerificationError
from pcbr.services.datasets.pack import pack

SCHEMES = "capacity", "compact", "shares"


@pytest.fixture
def connect(enter):
    def client(servers, scheme, liar=1, **alterations):
        addresses = servers.addresses[:2]
        relay = enter(Relay(addresses[liar], **alterations))
        addresses[liar] = relay.address
        return enter(Client(addresses, scheme)), relay

    return client


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_retrieval_of_a_batch_is_verified(shared, connect, scheme):
    client, relay = connect(shared, scheme)
    starts = [3, 77, 3]
    client.retrieve_many(starts, 20)
    for query in range(len(relay.requests[0].queries)):
        for position in 0, -1:
            relay.answers = lies.flip_in(query, position)
            with pytest.raises(VerificationError):
                client.retrieve_many(starts, 20)


@pytest.mark.parametrize("call", range(4))
def test_the_verdict_comes_after_the_last_call_and_covers_them_all(shared, connect, call):
    lie = lies.in_call(call, lies.flip_in(0, 0))
    client, relay = connect(shared, "compact", 0, answers=lie, description=lies.one_query_a_call)
    with pytest.raises(VerificationError):
        client.retrieve_many([3, 50, 3, 77], 2)
    assert len(relay.requests) == 4


def test_a_later_batch_is_verified_before_any_of_it_is_released(shared, connect):
    def spoil_the_short_batch(responses, context):
        is_short = responses[-1].answers[-1].query < 100
        return lies.flip_in(-1, -1)(responses, context) if is_short else responses

    client, _ = connect(shared, "compact", answers=spoil_the_short_batch)
    released = []
    with pytest.raises(VerificationError):
        released.extend(client.iter_many([0] * 260, 1))
    assert released == [shared.data[:1001]] * 256


def test_a_wrong_bit_in_the_padding_of_a_subpacket_fails(shared, connect):
    """A message is four subpackets here, so the bit lands in padding one time in four."""
    client, _ = connect(shared, "capacity", answers=lies.flip_in(-1, -1))
    for start in range(0, 49, 2):
        with pytest.raises(VerificationError):
            client.retrieve(start, 49)


@pytest.mark.parametrize("position", [0, 1000, 1001, -1])
def test_a_wrong_bit_fails_though_the_range_leaves_it_out(shared, connect, position):
    client, _ = connect(shared, "compact", answers=lies.flip_in(0, position))
    end = len(shared.data)
    for offset in 0, 1000, 1500, end - 1, end + 5000:
        with pytest.raises(VerificationError):
            client.read(offset, 2)


@pytest.mark.parametrize("position", [0, -1])
def test_a_wrong_bit_fails_though_it_lies_outside_the_file(folder_servers, connect, position):
    client, _ = connect(folder_servers, "compact", answers=lies.flip_in(0, position))
    for name in "empty", "docs.txt", "big.bin":
        with pytest.raises(VerificationError):
            client.read_file(name)
        with pytest.raises(VerificationError):
            client.open(name, window=1000).read(1)


def test_a_block_too_large_for_memory_is_verified_before_it_is_written(tmp_path, enter, connect):
    with open(tmp_path / "zeros", "wb") as file:
        file.truncate(65 << 20)
    pack(tmp_path / "zeros", tmp_path / "dataset", 1 << 20)
    servers = enter(Servers(tmp_path / "dataset", 2))
    client, _ = connect(servers, "compact", answers=lies.flip_in(-1, -1))
    with pytest.raises(VerificationError):
        client.download(output := io.BytesIO(), "zeros")
    assert output.tell() == 0


def rename(table):
    """It is still a valid index."""
    return table.replace(b"big.bin", b"big.bim")


def test_a_false_index_is_refused_beside_true_digests(
    folder_servers, connect, monkeypatch, tmp_path
):
    def lie(responses, context):
        responses[0].data = rename(responses[0].data)
        return responses

    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    client, relay = connect(folder_servers, "compact", 0, table=lie)
    with pytest.raises(ServerError, match=relay.address):
        list(client.files())


def test_a_false_index_in_the_cache_is_not_believed(folder_servers, enter, monkeypatch, tmp_path):
    monkeypatch.setenv("PCBR_CACHE", str(tmp_path))
    list(enter(Client(folder_servers.addresses)).files())
    (index,) = (file for file in tmp_path.iterdir() if b"big.bin" in file.read_bytes())
    index.write_bytes(rename(index.read_bytes()))
    assert {file.name for file in enter(Client(folder_servers.addresses)).files()} == set(FILES)
