"""pcbr serve, as a stock gRPC client sees it."""

import grpc
import numpy as np
import pytest
from support.network.relay import channel, selection, stub
from support.processes.running import fails

from pcbr.v1 import pcbr_pb2 as pb


@pytest.fixture
def server(shared, enter):
    return stub(enter(channel(shared.addresses[0])))


def status(call):
    with pytest.raises(grpc.RpcError) as caught:
        list(call)
    return caught.value.code().name, caught.value.details()


def test_pieces_are_in_order_and_fit_a_stock_client(shared, server):
    responses = list(server.Retrieve(selection(shared.id, 97, block_length=97, queries=70)))
    assert len(responses) > 4 and max(each.ByteSize() for each in responses) < 1100 << 10
    answers = [b""] * 70
    for piece in (piece for response in responses for piece in response.answers):
        assert piece.offset == len(answers[piece.query]) and not any(answers[piece.query + 1 :])
        answers[piece.query] += piece.data
    assert answers == [shared.data + bytes(400)] * 70


def sparse(numbers, ends):
    numbers, ends = (np.array(each, "<u4").tobytes() for each in (numbers, ends))
    return pb.Query(subpackets=2, sparse=pb.Sparse(number_bytes=4, numbers=numbers, row_ends=ends))


@pytest.mark.parametrize(
    ("query", "complaint"),
    [
        (pb.Query(), "no matrix"),
        (sparse([194], [1]), "not below 194"),
        (sparse([1, 1], [2]), "not strictly ascending"),
        (sparse([0], [2]), "row_ends"),
        (sparse([0] * 195, range(1, 196)), "more than the dataset's"),
        (pb.Query(subpackets=1, selection=pb.Selection(block_length=1, digits=b"1")), "13 bytes"),
    ],
)
def test_one_bad_query_refuses_the_whole_request(shared, server, query, complaint):
    request = selection(shared.id, 97)
    request.queries.append(query)
    call = server.Retrieve(request)
    with pytest.raises(grpc.RpcError):
        next(call)
    assert call.code().name == "INVALID_ARGUMENT"
    assert call.details().startswith("query 1: ") and complaint in call.details()


def test_limits_and_unknown_datasets(shared, server):
    limits = server.Describe(pb.DescribeRequest()).limits
    assert list(server.Retrieve(selection(shared.id, 97, queries=limits.max_queries)))
    too_many = selection(shared.id, 97, queries=limits.max_queries + 1)
    assert status(server.Retrieve(too_many))[0] == "INVALID_ARGUMENT"
    too_large = pb.RetrieveRequest(dataset_id=bytes(limits.max_request_bytes))
    assert status(server.Retrieve(too_large))[0] == "RESOURCE_EXHAUSTED"
    assert status(server.Retrieve(selection("00" * 32, 97)))[0] == "NOT_FOUND"
    assert status(server.GetTable(pb.GetTableRequest(table=pb.TABLE_INDEX)))[0] == "NOT_FOUND"


def test_bad_input(shared, tmp_path):
    assert "already in use" in fails("serve", shared.dataset, "--listen", shared.addresses[0])
    assert "up to 65535" in fails("serve", shared.dataset, "--listen", "127.0.0.1:70000")
    for path in tmp_path, tmp_path / "missing", shared.dataset / "messages":
        assert "is not a dataset" in fails("serve", path, "--listen", "127.0.0.1:0")
