"""The responses of Retrieve: the answers, in pieces."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from pcbr.core.errors import MalformedError
from pcbr.core.formats.framing import field_head, fields
from pcbr.core.formats.wire.common import SPARE_FIELDS
from pcbr.v1 import pcbr_pb2 as pb

Piece = tuple[int, int, bytes | memoryview]  # a query's number, an offset in its answer, the bytes
_UncheckedPiece = tuple[object, object, memoryview]  # a server may send fields of any type


def encode_pieces(pieces: Iterable[Piece]) -> bytes:
    """Encode a RetrieveResponse, copying the bytes of each piece only once."""
    parts: list[bytes | memoryview] = []
    for query, offset, data in pieces:
        head = pb.Answer(query=query, offset=offset).SerializeToString()
        head += field_head(pb.Answer.DATA_FIELD_NUMBER, len(data))
        parts.append(field_head(pb.RetrieveResponse.ANSWERS_FIELD_NUMBER, len(head) + len(data)))
        parts.append(head)
        parts.append(data)
    return b"".join(parts)


def decode_answers(responses: Iterable[bytes], sizes: Sequence[int]) -> Iterator[memoryview]:
    """Yield the bytes of answers of the given sizes, refusing a gap, overlap, excess or lack."""
    query = 0
    offset = 0
    for serialized in responses:
        has_piece = False
        for piece_query, piece_offset, data in _decode_pieces(serialized):
            has_piece = True
            if query == len(sizes) or len(data) > sizes[query] - offset:
                raise MalformedError("an answer is too long")
            if piece_query != query or piece_offset != offset or not data:
                raise MalformedError("a piece is empty or out of order")
            offset += len(data)
            if offset == sizes[query]:
                query += 1
                offset = 0
            yield data
        if not has_piece:
            raise MalformedError("a response holds no piece")
    if query != len(sizes):
        raise MalformedError("an answer is too short")


def _decode_pieces(serialized: bytes) -> Iterator[_UncheckedPiece]:
    """Yield the pieces of a RetrieveResponse, without copying their bytes.

    Like any protobuf parser it skips unknown fields, though only a few for each piece.
    """
    unknown_fields = 0
    for number, value in fields(memoryview(serialized), "RetrieveResponse"):
        if number == pb.RetrieveResponse.ANSWERS_FIELD_NUMBER and isinstance(value, memoryview):
            unknown_fields = 0
            yield _decode_piece(value)
        else:
            unknown_fields += 1
            if unknown_fields == SPARE_FIELDS:
                raise MalformedError("a response holds too many unknown fields")


def _decode_piece(answer: memoryview) -> _UncheckedPiece:
    """Read an Answer's query number, offset and data, without copying the data.

    Only the first SPARE_FIELDS fields are read, which bounds the work that a server can cause.
    Missing data comes back empty, and `decode_answers` refuses that.
    """
    values = dict(islice(fields(answer, "RetrieveResponse"), SPARE_FIELDS))
    query = values.get(pb.Answer.QUERY_FIELD_NUMBER, 0)
    offset = values.get(pb.Answer.OFFSET_FIELD_NUMBER, 0)
    data = values.get(pb.Answer.DATA_FIELD_NUMBER)
    if not isinstance(data, memoryview):
        data = memoryview(b"")
    return query, offset, data
