"""The protobuf boundary: serialized messages on one side, checked values on the other.

Every `decode_` function takes untrusted bytes, and returns a valid value or raises MalformedError.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar

import numpy as np
from google.protobuf import json_format
from google.protobuf.message import DecodeError, Message

from pcbr.core import digits as packing
from pcbr.core.errors import MalformedError
from pcbr.core.formats.framing import field_head, fields
from pcbr.core.formats.manifest import Manifest, TableName
from pcbr.core.geometry import MAX_SERVERS, Bytes
from pcbr.core.query import (
    MAX_BUCKETS,
    MAX_SUBPACKETS,
    BucketQuery,
    KeyQuery,
    SelectionQuery,
    SparseQuery,
    WireQuery,
    key_bytes,
    number_bytes,
)
from pcbr.v1 import pcbr_pb2 as pb

SERVICE: str = pb.DESCRIPTOR.services_by_name["ReplicaService"].full_name
PIECE_BYTES = 1 << 20  # well under the 4 MiB that a stock gRPC client accepts
MAX_REQUEST_BYTES = 16 << 20  # twice the largest selection
MAX_QUERIES = 1024  # four full passes; more in one call would gain nothing

BUCKETS: int = pb.FEATURE_BUCKETS
KEYS: int = pb.FEATURE_KEYS
FEATURES = frozenset([BUCKETS, KEYS])

_MAX_DESCRIPTION_BYTES = 512 << 10  # 64 datasets with their summaries are about 300 KiB
_HARMLESS_BYTES = 32 << 10  # whatever such a request holds, parsing it takes a MiB or two
_SPARE_FIELDS = 64  # room for the fields of later versions
_TABLES: dict[TableName, pb.Table.ValueType] = {
    "digests": pb.TABLE_DIGESTS,
    "index": pb.TABLE_INDEX,
}
_M = TypeVar("_M", bound=Message)

Piece = tuple[int, int, bytes | memoryview]  # a query's number, an offset in its answer, the bytes


@dataclass(frozen=True)
class Description:
    manifests: Sequence[Manifest]
    instance_id: bytes
    operator_id: str
    max_request_bytes: int = MAX_REQUEST_BYTES
    max_queries: int = MAX_QUERIES
    features: frozenset[int] = FEATURES
    summaries: Mapping[str, bytes] = field(default_factory=dict)  # by id, and not yet checked


def _parse(kind: type[_M], serialized: bytes) -> _M:
    try:
        return kind.FromString(serialized)
    except DecodeError:
        raise MalformedError(f"the bytes are not a {kind.__name__}") from None


def request_from_json(method: str, text: bytes) -> bytes:
    if text.count(b"{") > 2 * MAX_QUERIES + 1:  # each takes microseconds to build
        raise MalformedError(f"a request holds at most {MAX_QUERIES} queries")
    try:
        message = json_format.Parse(text, getattr(pb, f"{method}Request")(), True)
    except (json_format.ParseError, ValueError, TypeError, RecursionError):
        raise MalformedError(f"the text is not a {method}Request") from None
    return bytes(message.SerializeToString())


def response_to_json(method: str, serialized: bytes) -> bytes:
    message = getattr(pb, f"{method}Response").FromString(serialized)
    return json_format.MessageToJson(message, indent=None).encode()


def encode_description(description: Description) -> bytes:
    return pb.DescribeResponse(
        datasets=[
            pb.Dataset(manifest=each.stored, summary=description.summaries.get(each.id, b""))
            for each in description.manifests
        ],
        limits=pb.Limits(
            max_request_bytes=description.max_request_bytes, max_queries=description.max_queries
        ),
        instance_id=description.instance_id,
        operator_id=description.operator_id,
        features=map(pb.Feature.ValueType, sorted(description.features)),
    ).SerializeToString()


def decode_description(serialized: bytes) -> Description:
    if len(serialized) > _MAX_DESCRIPTION_BYTES:
        raise MalformedError("the description is larger than 512 KiB")
    message = _parse(pb.DescribeResponse, serialized)
    limits = message.limits
    if not 1 <= len(message.datasets) <= 64:
        raise MalformedError("a description must list 1 to 64 datasets")
    if not message.instance_id:
        raise MalformedError("the description has no instance id")
    if limits.max_queries < 1 or limits.max_request_bytes < PIECE_BYTES:
        raise MalformedError("the limits are below one query or 1 MiB")
    manifests = [Manifest.parse(dataset.manifest) for dataset in message.datasets]
    both = zip(manifests, message.datasets, strict=True)
    return Description(
        manifests,
        message.instance_id,
        message.operator_id,
        limits.max_request_bytes,
        limits.max_queries,
        FEATURES.intersection(message.features),
        {manifest.id: dataset.summary for manifest, dataset in both if dataset.summary},
    )


def encode_table_request(dataset_id: str, table: TableName) -> bytes:
    request = pb.GetTableRequest(dataset_id=bytes.fromhex(dataset_id), table=_TABLES[table])
    return request.SerializeToString()


def decode_table_request(serialized: bytes) -> tuple[str, TableName]:
    request = _parse(pb.GetTableRequest, serialized)
    for name, value in _TABLES.items():
        if request.table == value:
            return request.dataset_id.hex(), name
    raise MalformedError("the table must be TABLE_DIGESTS or TABLE_INDEX")


def encode_table_piece(data: bytes) -> bytes:
    return pb.GetTableResponse(data=data).SerializeToString()


def decode_table_piece(serialized: bytes) -> bytes:
    if data := _parse(pb.GetTableResponse, serialized).data:
        return data
    raise MalformedError("a piece of a table is empty")


def encode_dataset_id(dataset_id: str) -> bytes:
    """The head of a RetrieveRequest. Append the results of `encode_query` to make it whole."""
    return pb.RetrieveRequest(dataset_id=bytes.fromhex(dataset_id)).SerializeToString()


def encode_query(query: WireQuery, messages: int, array: int = 0) -> bytes:
    request = pb.RetrieveRequest()
    message = request.queries.add(subpackets=query.subpackets, array=array)
    if isinstance(query, SelectionQuery):
        message.selection.block_length = query.block_length
        message.selection.digits = query.digits.tobytes()
    elif isinstance(query, KeyQuery):
        message.keys.block_length = query.rows
        message.keys.start, message.keys.end = query.keys
    elif isinstance(query, BucketQuery):
        message.buckets.seed, message.buckets.buckets = query.seed, query.buckets
        message.buckets.digits = query.digits.tobytes()
    else:
        message.sparse.number_bytes = width = number_bytes(messages, query.subpackets)
        message.sparse.numbers = query.numbers.astype(f"<u{width}").tobytes()
        message.sparse.row_ends = query.bounds[1:].astype("<u4").tobytes()
    return request.SerializeToString()


class Request:
    """A RetrieveRequest. Its queries can be checked only once its dataset is known."""

    def __init__(self, serialized: bytes) -> None:
        if len(serialized) <= _HARMLESS_BYTES or _has_few_fields(memoryview(serialized)):
            self._message = _parse(pb.RetrieveRequest, serialized)
            if 1 <= len(self._message.queries) <= MAX_QUERIES:
                self.dataset_id = self._message.dataset_id.hex()
                self.arrays = [query.array for query in self._message.queries]
                return
        raise MalformedError(f"a request must hold 1 to {MAX_QUERIES} queries")

    def queries(self, messages: int, pages: Mapping[int, int] | None = None) -> list[WireQuery]:
        """`pages` has the length of each derived array."""
        queries, lengths = [], {0: messages, **(pages or {})}
        for number, query in enumerate(self._message.queries):
            try:
                if query.array not in lengths:
                    raise MalformedError(f"the dataset has no array {query.array}")
                queries.append(_decode_query(query, lengths[query.array]))
            except MalformedError as error:
                raise MalformedError(f"query {number}: {error}") from None
        return queries


def _has_few_fields(request: memoryview) -> bool:
    """Parsing would turn 16 MiB of empty queries or matrices into hundreds of MiB."""
    for count, (number, query) in enumerate(fields(request, "RetrieveRequest")):
        is_query = number == pb.RetrieveRequest.QUERIES_FIELD_NUMBER
        inner = (
            fields(query, "RetrieveRequest") if is_query and isinstance(query, memoryview) else ()
        )
        if count > MAX_QUERIES + _SPARE_FIELDS or any(islice(inner, _SPARE_FIELDS, None)):
            return False
    return True


def _decode_query(query: pb.Query, messages: int) -> WireQuery:
    match query.WhichOneof("matrix"):
        case "selection":
            return _decode_selection(query.selection, query.subpackets, messages)
        case "buckets":
            return _decode_buckets(query.buckets, query.subpackets, messages)
        case "keys":
            return _decode_keys(query.keys, query.subpackets, messages)
        case "sparse":
            return _decode_sparse(query.sparse, query.subpackets, messages)
    raise MalformedError("it has no matrix")


def _decode_selection(matrix: pb.Selection, subpackets: int, messages: int) -> SelectionQuery:
    digits = _decode_digits(matrix.digits, subpackets, messages)
    if not 1 <= matrix.block_length <= messages:
        raise MalformedError(f"block_length must be from 1 to {messages}")
    return SelectionQuery(subpackets, matrix.block_length, 0, matrix.block_length, digits)


def _decode_buckets(matrix: pb.Buckets, subpackets: int, messages: int) -> BucketQuery:
    digits = _decode_digits(matrix.digits, subpackets, messages)
    most = min(MAX_BUCKETS, messages + 6)
    if not 1 <= matrix.buckets <= most:
        raise MalformedError(f"buckets must be from 1 to {most}")
    return BucketQuery(subpackets, matrix.seed, matrix.buckets, 0, matrix.buckets, digits)


def _decode_keys(matrix: pb.Keys, subpackets: int, messages: int) -> KeyQuery:
    if subpackets != 1:
        raise MalformedError("subpackets must be 1")
    if not 1 <= matrix.block_length <= messages:
        raise MalformedError(f"block_length must be from 1 to {messages}")
    for key in (keys := (matrix.start, matrix.end)):
        if len(key) != key_bytes(messages):
            raise MalformedError(f"a key must be {key_bytes(messages)} bytes, not {len(key)}")
        if any(byte & 1 for byte in key[16:-16:17]) or any(byte > 3 for byte in key[32:-16:17]):
            raise MalformedError("the spare bits of a key must be zero")
    return KeyQuery(matrix.block_length, keys)


def _decode_digits(packed: bytes, subpackets: int, messages: int) -> Bytes:
    if not 1 <= subpackets < MAX_SERVERS:
        raise MalformedError(f"subpackets must be from 1 to {MAX_SERVERS - 1}")
    width = subpackets.bit_length()
    digits = np.frombuffer(packed, np.uint8)
    if len(digits) != (expected := packing.packed_bytes(messages, width)):
        raise MalformedError(f"digits must be {expected} bytes, not {len(digits)}")
    if int(digits[-1]) >> (8 - -messages * width % 8):
        raise MalformedError("the spare bits of digits must be zero")
    full_width = subpackets == (1 << width) - 1
    if not full_width and packing.unpack(digits, width, 0, messages).max() > subpackets:
        raise MalformedError(f"a digit is above {subpackets}")
    return digits


def _decode_sparse(matrix: pb.Sparse, subpackets: int, messages: int) -> SparseQuery:
    if not 1 <= subpackets <= MAX_SUBPACKETS:
        raise MalformedError(f"subpackets must be from 1 to {MAX_SUBPACKETS}")
    if matrix.number_bytes not in (4, 8):
        raise MalformedError("number_bytes must be 4 or 8")
    raw_numbers, raw_ends = matrix.numbers, matrix.row_ends
    if len(raw_numbers) % matrix.number_bytes or len(raw_ends) % 4 or not raw_ends:
        raise MalformedError("numbers and row_ends must be non-empty arrays of whole integers")
    numbers = np.frombuffer(raw_numbers, f"<u{matrix.number_bytes}")
    ends = np.frombuffer(raw_ends, "<u4")
    total = messages * subpackets
    if len(numbers) > total:
        raise MalformedError(f"it names more than the dataset's {total} subpackets")
    if ends[0] == 0 or (ends[1:] <= ends[:-1]).any() or ends[-1] != len(numbers):
        raise MalformedError("row_ends must ascend strictly from above 0 to the count of numbers")
    if int(numbers.max()) >= total:
        raise MalformedError(f"a subpacket number is not below {total}")
    ascending = numbers[1:] > numbers[:-1]
    ascending[ends[:-1] - 1] = True
    if not ascending.all():
        raise MalformedError("a row is not strictly ascending")
    return SparseQuery(subpackets, np.append(0, ends), numbers.astype(np.int64))


def encode_pieces(pieces: Iterable[Piece]) -> bytes:
    parts: list[bytes | memoryview] = []
    for query, offset, data in pieces:
        head = pb.Answer(query=query, offset=offset).SerializeToString()
        head += field_head(pb.Answer.DATA_FIELD_NUMBER, len(data))
        parts += field_head(pb.RetrieveResponse.ANSWERS_FIELD_NUMBER, len(head) + len(data)), head
        parts.append(data)
    return b"".join(parts)


def _decode_pieces(serialized: bytes) -> Iterator[tuple[object, object, memoryview]]:
    """Like any protobuf parser it skips unknown fields, though only a few for each piece."""
    spare = _SPARE_FIELDS
    for number, answer in fields(memoryview(serialized), "RetrieveResponse"):
        spare -= 1
        if number == pb.RetrieveResponse.ANSWERS_FIELD_NUMBER and isinstance(answer, memoryview):
            values, spare = (
                dict(islice(fields(answer, "RetrieveResponse"), _SPARE_FIELDS)),
                _SPARE_FIELDS,
            )
            data = values.get(pb.Answer.DATA_FIELD_NUMBER)
            yield (
                values.get(pb.Answer.QUERY_FIELD_NUMBER, 0),
                values.get(pb.Answer.OFFSET_FIELD_NUMBER, 0),
                data if isinstance(data, memoryview) else memoryview(b""),
            )
        elif not spare:
            raise MalformedError("a response holds too many unknown fields")


def decode_answers(responses: Iterable[bytes], sizes: Sequence[int]) -> Iterator[memoryview]:
    """The bytes of answers of the given sizes, refusing any gap, overlap, excess or shortfall."""
    query = offset = 0
    for serialized in responses:
        data = None
        for piece_query, piece_offset, data in _decode_pieces(serialized):
            if query == len(sizes) or len(data) > sizes[query] - offset:
                raise MalformedError("an answer is too long")
            if (piece_query, piece_offset) != (query, offset) or not data:
                raise MalformedError("a piece is empty or out of order")
            offset += len(data)
            if offset == sizes[query]:
                query, offset = query + 1, 0
            yield data
        if data is None:
            raise MalformedError("a response holds no piece")
    if query != len(sizes):
        raise MalformedError("an answer is too short")
