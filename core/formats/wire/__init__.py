"""The protobuf boundary: serialized messages on one side, checked values on the other.

Every `decode_` function takes untrusted bytes, and returns a valid value or raises MalformedError.
"""

from pcbr.core.formats.wire.answers import Piece, decode_answers, encode_pieces
from pcbr.core.formats.wire.common import MAX_QUERIES, MAX_REQUEST_BYTES, PIECE_BYTES, SERVICE
from pcbr.core.formats.wire.description import (
    BUCKETS,
    EXTENTS,
    FEATURES,
    KEYS,
    Description,
    decode_description,
    encode_description,
)
from pcbr.core.formats.wire.json_mapping import request_from_json, response_to_json
from pcbr.core.formats.wire.requests import PlacedQuery, Request, encode_dataset_id, encode_query
from pcbr.core.formats.wire.tables import (
    decode_table_piece,
    decode_table_request,
    encode_table_piece,
    encode_table_request,
)

__all__ = [
    "BUCKETS",
    "EXTENTS",
    "FEATURES",
    "KEYS",
    "MAX_QUERIES",
    "MAX_REQUEST_BYTES",
    "PIECE_BYTES",
    "SERVICE",
    "Description",
    "Piece",
    "PlacedQuery",
    "Request",
    "decode_answers",
    "decode_description",
    "decode_table_piece",
    "decode_table_request",
    "encode_dataset_id",
    "encode_description",
    "encode_pieces",
    "encode_query",
    "encode_table_piece",
    "encode_table_request",
    "request_from_json",
    "response_to_json",
]
