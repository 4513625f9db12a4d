"""proto/vectors.json, run through real servers and the real client."""

import json

import grpc
import pytest
from support.network.relay import Relay, channel, stub
from support.processes.running import ROOT, Servers
from support.protocol import vectors
from support.schemes import reference

from pcbr.client import Client, DatasetError, FileInfo, ServerError, VerificationError
from pcbr.core.errors import MalformedError
from pcbr.core.formats import wire
from pcbr.core.formats.index import Index
from pcbr.core.formats.manifest import Manifest
from pcbr.core.formats.summary import Summary
from pcbr.v1 import pcbr_pb2 as pb

TEXT = (ROOT / "proto/vectors.json").read_text()
VECTORS = json.loads(TEXT)


def each(kind):
    names = [case.get("name") or case.get("failure") for case in VECTORS[kind]]
    return pytest.mark.parametrize("case", VECTORS[kind], ids=names)


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vectors")
    for name in "manifest.json", "messages", "digests", "index":
        (folder / name).write_bytes(bytes.fromhex(VECTORS["dataset"][name.removesuffix(".json")]))
    with Servers(folder, 1) as servers:
        assert servers.id == VECTORS["dataset"]["id"]
        yield servers.addresses[0]


@pytest.fixture
def replicas(real, enter):
    """One real server, which relays pass off as many."""

    def renamed(number):
        def describe(description, context):
            description.instance_id = bytes([number])
            return description

        return describe

    return lambda count: [enter(Relay(real, description=renamed(n))) for n in range(count)]


def test_the_vectors_are_current():
    assert vectors.build() == TEXT, "run make vectors"


def ask(address, case):
    with channel(address) as connection:
        call = stub(connection).Retrieve(
            pb.RetrieveRequest.FromString(bytes.fromhex(case["request"]))
        )
        return b"".join(piece.data for response in call for piece in response.answers).hex()


@each("products")
def test_products(real, case):
    assert ask(real, case) == case["answer"]


@each("batches")
def test_batches(real, case):
    """Decoded as the protocol page says, with nothing of the client."""
    sides = case["servers"]
    assert all(ask(real, side) == "".join(side["answers"]) for side in sides)
    requests = [pb.RetrieveRequest.FromString(bytes.fromhex(side["request"])) for side in sides]
    size = 2 * -(-5 // (len(sides) - 1))
    for start, rows, result in zip(case["starts"], case["rows"], case["results"], strict=True):
        block = ""
        for message, row in enumerate(rows, start):
            table, bucket = divmod(row, case["buckets"])
            assert case["homes"][table][message] == bucket
            by_digit = {}
            for side, request in zip(sides, requests, strict=True):
                digits = request.queries[table].buckets.digits
                digit = reference.unpack(digits, (len(sides) - 1).bit_length(), 5)[message]
                by_digit[digit] = int(side["answers"][table][bucket * size :][:size], 16)
            block += "".join(f"{by_digit[j] ^ by_digit[0]:0{size}x}" for j in range(1, len(sides)))[
                :10
            ]
        assert block.startswith(result) and len(block) - len(result) in (0, 4)


@each("keys")
def test_keys(case):
    messages, shares = case["messages"], []
    for side in case["servers"]:
        shares.append(reference.unpack(bytes.fromhex(side["digits"]), 1, messages))
        pair = [bytes.fromhex(side[point]) for point in ("start", "end")]
        assert reference.key_digits(pair, messages) == shares[-1]
    block = [m for m in range(messages) if shares[0][m] != shares[1][m]]
    assert block == list(range(case["start"], case["start"] + case["count"]))


def test_the_paged_dataset(tmp_path, enter):
    paged = VECTORS["paged"]
    for name in "manifest.json", "messages", "digests", "index":
        (tmp_path / name).write_bytes(bytes.fromhex(paged[name.removesuffix(".json")]))
    addresses = enter(Servers(tmp_path, 2)).addresses
    client = enter(Client(addresses, dataset=paged["long_id"]))
    for case in paged["look_ups"]:
        (found,) = client.stat_many([case["name"]])
        assert vars(found) == case["entry"] if "entry" in case else isinstance(found, Exception)
    for number, content in paged["arrays"].items():
        pages = 3
        digits = bytes([(1 << pages) - 1])
        query = {"subpackets": 1, "selection": {"block_length": pages, "digits": digits}}
        request = pb.RetrieveRequest(
            dataset_id=bytes.fromhex(paged["id"]), queries=[query | {"array": int(number)}]
        )
        assert ask(addresses[0], {"request": request.SerializeToString().hex()}) == content
    for case in paged["bad_summaries"]:
        with pytest.raises(MalformedError):
            Summary.parse(
                bytes.fromhex(case["summary"]), Manifest.parse(bytes.fromhex(paged["manifest"]))
            )


@each("bad_queries")
def test_bad_queries(real, case):
    with pytest.raises(grpc.RpcError) as caught:
        ask(real, case)
    assert caught.value.code().name == case["status"]


@each("bad_manifests")
def test_bad_manifests(case):
    with pytest.raises(MalformedError):
        Manifest.parse(bytes.fromhex(case["manifest"]))


@each("bad_indexes")
def test_bad_indexes(case):
    with pytest.raises(MalformedError):
        Index(bytes.fromhex(case["index"]), 23)


@each("bad_descriptions")
def test_bad_descriptions(case):
    with pytest.raises(MalformedError):
        wire.decode_description(bytes.fromhex(case["description"]))


@each("choices")
def test_choices(real, enter, case):
    said = [pb.DescribeResponse.FromString(bytes.fromhex(each)) for each in case["descriptions"]]
    addresses = [enter(Relay(real, description=lambda *_, d=each: d)).address for each in said]
    try:
        assert enter(Client(addresses, dataset=case["pinned"])).info.id == case["result"]
    except DatasetError:
        assert case["result"] is None


def test_ranges_and_files(replicas, enter):
    relays = replicas(2)
    client = enter(Client([relay.address for relay in relays], "compact"))
    assert list(client.files()) == [FileInfo(**file) for file in VECTORS["dataset"]["files"]]
    for case in VECTORS["ranges"]:
        assert client.read(case["offset"], case["length"]).hex() == case["result"]
        one, other = (relay.requests[-1].queries[0].selection.digits[0] for relay in relays)
        assert one ^ other == (1 << case["count"]) - 1 << case["start"]


@pytest.fixture
def replay(replicas, enter, monkeypatch):
    def run(case, replaced):
        monkeypatch.setattr(
            "pcbr.client.retrieval.round_trip.Randomness",
            lambda: vectors.Scripted(case["randomness"]),
        )
        monkeypatch.setattr(
            "pcbr.client.network.server_pool.groups_to_try", lambda servers, fewest: []
        )
        relays = replicas(len(case["servers"]))
        for number, (relay, server) in enumerate(zip(relays, case["servers"], strict=True)):
            responses = map(bytes.fromhex, replaced.get(number, server["responses"]))
            relay.answers = lambda *_, sent=responses: map(pb.RetrieveResponse.FromString, sent)
        client = enter(Client([relay.address for relay in relays], case["scheme"]))
        result = client.retrieve(case["start"], case["count"]).hex()
        return result, [relay.requests[0].SerializeToString().hex() for relay in relays]

    return run


@each("retrievals")
def test_retrievals(real, replay, case):
    assert replay(case, {}) == (case["result"], [server["request"] for server in case["servers"]])
    assert all(ask(real, server) == server["answer"] for server in case["servers"])


@each("bad_answers")
def test_bad_answers(replay, case):
    (retrieval,) = [each for each in VECTORS["retrievals"] if each["name"] == case["retrieval"]]
    with pytest.raises({"protocol": ServerError, "verification": VerificationError}[case["error"]]):
        replay(retrieval, {case["server"]: case["responses"]})
