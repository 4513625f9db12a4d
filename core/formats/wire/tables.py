"""The messages of GetTable, which streams the digests or the index."""

from pcbr.core.errors import MalformedError
from pcbr.core.formats.manifest import TableName
from pcbr.core.formats.wire.common import parse
from pcbr.v1 import pcbr_pb2 as pb

_TABLES: dict[TableName, pb.Table.ValueType] = {
    "digests": pb.TABLE_DIGESTS,
    "index": pb.TABLE_INDEX,
}


def encode_table_request(dataset_id: str, table: TableName) -> bytes:
    request = pb.GetTableRequest(dataset_id=bytes.fromhex(dataset_id), table=_TABLES[table])
    return request.SerializeToString()


def decode_table_request(serialized: bytes) -> tuple[str, TableName]:
    request = parse(pb.GetTableRequest, serialized)
    for name, value in _TABLES.items():
        if request.table == value:
            return request.dataset_id.hex(), name
    raise MalformedError("the table must be TABLE_DIGESTS or TABLE_INDEX")


def encode_table_piece(data: bytes) -> bytes:
    return pb.GetTableResponse(data=data).SerializeToString()


def decode_table_piece(serialized: bytes) -> bytes:
    data = parse(pb.GetTableResponse, serialized).data
    if not data:
        raise MalformedError("a piece of a table is empty")
    return data
