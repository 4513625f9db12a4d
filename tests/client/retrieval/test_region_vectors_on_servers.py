"""The `regions` vectors, run through real servers and the real client."""

import json
from hashlib import sha256

import grpc
import pytest
from support.network.relay import Relay, channel, stub
from support.processes.running import ROOT, Servers

from pcbr.client import Client
from pcbr.v1 import pcbr_pb2 as pb

ALL_VECTORS = json.loads((ROOT / "proto/vectors.json").read_text())
VECTORS = ALL_VECTORS["regions"]


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vectors")
    stored = {name: bytes.fromhex(ALL_VECTORS["proofs"][name]) for name in ("messages", "index")}
    stored["manifest.json"] = bytes.fromhex(ALL_VECTORS["proofs"]["manifest"])
    stored["digests"] = b"".join(sha256(bytes([byte])).digest() for byte in stored["messages"])
    for name, content in stored.items():
        (folder / name).write_bytes(content)
    with Servers(folder, 2) as running:
        yield running


def request_of(case):
    return pb.RetrieveRequest.FromString(bytes.fromhex(case["request"]))


def ask(address, case):
    with channel(address) as connection:
        responses = stub(connection).Retrieve(request_of(case))
        return b"".join(piece.data for response in responses for piece in response.answers).hex()


def test_a_server_gives_those_answers(servers):
    for case in VECTORS["retrieval"]["servers"]:
        assert ask(servers.addresses[0], case) == "".join(case["answers"])


@pytest.mark.parametrize("case", VECTORS["bad_extents"], ids=lambda case: case["failure"])
def test_a_server_refuses_a_bad_extent(servers, case):
    with pytest.raises(grpc.RpcError) as refusal:
        ask(servers.addresses[0], case)
    assert refusal.value.code().name == case["status"]


def without_randomness(request):
    for query in request.queries:
        query.selection.digits = bytes(len(query.selection.digits))
    return request


def test_the_client_sends_that_request_but_for_its_randomness(servers):
    case = VECTORS["retrieval"]
    with (
        Relay(servers.addresses[0]) as relay,
        Client(
            [relay.address, servers.addresses[1]], scheme="compact", region=case["region_bytes"]
        ) as client,
    ):
        blocks = client.retrieve_many(case["starts"], case["count"])
    assert [block.hex() for block in blocks] == case["results"]
    (sent,) = relay.requests
    assert without_randomness(sent) == without_randomness(request_of(case["servers"][0]))
