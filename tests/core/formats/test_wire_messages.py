"""Descriptions, tables and answers on the wire."""

from dataclasses import replace

import pytest

from pcbr.core.errors import MalformedError
from pcbr.core.formats import wire
from pcbr.core.formats.manifest import Manifest
from pcbr.core.geometry import Geometry
from pcbr.v1 import pcbr_pb2 as pb

MANIFESTS = [Manifest.create(Geometry(size, 4), "ab" * 32, b"index") for size in range(1, 66)]
DESCRIPTION = wire.Description(MANIFESTS[:2], b"instance", "operator")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"manifests": MANIFESTS[:64]},
        {"operator_id": ""},
        {"max_queries": 1, "max_request_bytes": 1 << 20},
    ],
)
def test_a_description_survives_the_wire(changes):
    description = replace(DESCRIPTION, **changes)
    assert wire.decode_description(wire.encode_description(description)) == description


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"manifests": []}, "1 to 64 datasets"),
        ({"manifests": MANIFESTS}, "1 to 64 datasets"),
        ({"manifests": [replace(MANIFESTS[0], stored=b"[]")]}, "not a JSON object"),
        ({"operator_id": "x" * (512 << 10)}, "larger than 512 KiB"),
        ({"instance_id": b""}, "no instance id"),
        ({"max_queries": 0}, "limits are below"),
        ({"max_request_bytes": (1 << 20) - 1}, "limits are below"),
    ],
)
def test_a_bad_description(changes, complaint):
    with pytest.raises(MalformedError, match=complaint):
        wire.decode_description(wire.encode_description(replace(DESCRIPTION, **changes)))


@pytest.mark.parametrize(("name", "value"), [("digests", 1), ("index", 2)])
def test_a_table_request(name, value):
    encoded = wire.encode_table_request("ab" * 32, name)
    assert encoded == pb.GetTableRequest(dataset_id=b"\xab" * 32, table=value).SerializeToString()
    assert wire.decode_table_request(encoded) == ("ab" * 32, name)


@pytest.mark.parametrize("value", [0, 3])
def test_an_unknown_table(value):
    with pytest.raises(MalformedError, match="TABLE_DIGESTS or TABLE_INDEX"):
        wire.decode_table_request(pb.GetTableRequest(table=value).SerializeToString())


def test_a_piece_of_a_table_is_never_empty():
    assert wire.decode_table_piece(wire.encode_table_piece(b"\0")) == b"\0"
    with pytest.raises(MalformedError, match="empty"):
        wire.decode_table_piece(wire.encode_table_piece(b""))


def read_answers(*responses):
    return b"".join(wire.decode_answers(map(wire.encode_pieces, responses), [3, 2]))


def test_answers_may_be_cut_anywhere():
    assert read_answers([(0, 0, b"abc"), (1, 0, b"de")]) == b"abcde"
    assert read_answers([(0, 0, b"a")], [(0, 1, b"bc"), (1, 0, b"d")], [(1, 1, b"e")]) == b"abcde"


BAD = {
    "nothing": ([], "too short"),
    "a missing answer": ([[(0, 0, b"abc")]], "too short"),
    "a missing byte": ([[(0, 0, b"abc"), (1, 0, b"d")]], "too short"),
    "an empty response": ([[]], "no piece"),
    "an empty piece": ([[(0, 0, b"")]], "empty or out of order"),
    "a gap": ([[(0, 0, b"a"), (0, 2, b"c")]], "empty or out of order"),
    "an overlap": ([[(0, 0, b"a"), (0, 0, b"a")]], "empty or out of order"),
    "the second answer first": ([[(1, 0, b"de")]], "empty or out of order"),
    "a byte too many": ([[(0, 0, b"ab"), (0, 2, b"cd")]], "too long"),
    "an answer too many": ([[(0, 0, b"abc"), (1, 0, b"de")], [(2, 0, b"f")]], "too long"),
}


@pytest.mark.parametrize(("responses", "complaint"), BAD.values(), ids=BAD)
def test_bad_answers(responses, complaint):
    with pytest.raises(MalformedError, match=complaint):
        read_answers(*responses)


@pytest.mark.parametrize(
    ("decode", "kind"),
    [
        (wire.decode_description, "DescribeResponse"),
        (wire.decode_table_request, "GetTableRequest"),
        (wire.decode_table_piece, "GetTableResponse"),
        (lambda response: list(wire.decode_answers([response], [1])), "RetrieveResponse"),
    ],
)
def test_bytes_that_are_not_protobuf(decode, kind):
    with pytest.raises(MalformedError, match=f"not a {kind}"):
        decode(b"\xff")
