"""The checks of a query from outside. Back ends rely on them to stay inside the dataset."""

import numpy as np

from pcbr.core import digits as packing
from pcbr.core.errors import MalformedError
from pcbr.core.geometry import MAX_SERVERS, Bytes
from pcbr.core.query import (
    KEY_LEVEL_BYTES,
    KEY_NODE_BYTES,
    MAX_BUCKETS,
    MAX_SUBPACKETS,
    BucketQuery,
    KeyQuery,
    SelectionQuery,
    SparseQuery,
    WireQuery,
    key_bytes,
)
from pcbr.v1 import pcbr_pb2 as pb


def decode_extent(query: pb.Query, array_length: int) -> range:
    """Check and return the messages that a query covers, in an array of that many."""
    if not query.HasField("extent"):
        return range(array_length)
    extent = range(query.extent.first, query.extent.first + query.extent.count)
    if not extent:
        raise MalformedError("its extent is empty")
    if extent.stop > array_length:
        raise MalformedError(f"its extent must lie within the array's {array_length} messages")
    return extent


def decode_query(query: pb.Query, messages: int) -> WireQuery:
    """Check a query against an extent of `messages` messages, and return it as plain values."""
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
    _check_block_length(matrix.block_length, messages)
    return SelectionQuery(
        subpackets, matrix.block_length, first_column=0, rows=matrix.block_length, digits=digits
    )


def _decode_buckets(matrix: pb.Buckets, subpackets: int, messages: int) -> BucketQuery:
    digits = _decode_digits(matrix.digits, subpackets, messages)
    most = min(MAX_BUCKETS, messages + 6)  # even the smallest set has six spare buckets
    if not 1 <= matrix.buckets <= most:
        raise MalformedError(f"buckets must be from 1 to {most}")
    return BucketQuery(
        subpackets, matrix.seed, matrix.buckets, first_bucket=0, rows=matrix.buckets, digits=digits
    )


def _decode_keys(matrix: pb.Keys, subpackets: int, messages: int) -> KeyQuery:
    if subpackets != 1:
        raise MalformedError("subpackets must be 1")
    _check_block_length(matrix.block_length, messages)
    keys = (matrix.start, matrix.end)
    for key in keys:
        _check_key(key, messages)
    return KeyQuery(matrix.block_length, keys)


def _check_block_length(block_length: int, messages: int) -> None:
    if not 1 <= block_length <= messages:
        raise MalformedError(f"block_length must be from 1 to {messages}")


def _check_key(key: bytes, messages: int) -> None:
    if len(key) != key_bytes(messages):
        raise MalformedError(f"a key must be {key_bytes(messages)} bytes, not {len(key)}")
    levels = key[KEY_NODE_BYTES:-KEY_NODE_BYTES]
    lowest_seed_bytes = levels[::KEY_LEVEL_BYTES]
    control_bytes = levels[KEY_NODE_BYTES::KEY_LEVEL_BYTES]
    if any(byte & 1 for byte in lowest_seed_bytes) or any(byte > 0b11 for byte in control_bytes):
        raise MalformedError("the spare bits of a key must be zero")


def _decode_digits(packed: bytes, subpackets: int, messages: int) -> Bytes:
    if not 1 <= subpackets < MAX_SERVERS:
        raise MalformedError(f"subpackets must be from 1 to {MAX_SERVERS - 1}")
    width = subpackets.bit_length()
    digits = np.frombuffer(packed, np.uint8)
    expected = packing.packed_bytes(messages, width)
    if len(digits) != expected:
        raise MalformedError(f"digits must be {expected} bytes, not {len(digits)}")
    used_bits = 8 - packing.spare_bits(messages, width)
    if int(digits[-1]) >> used_bits:
        raise MalformedError("the spare bits of digits must be zero")
    can_be_too_large = subpackets < (1 << width) - 1
    if can_be_too_large and packing.unpack(digits, width, 0, messages).max() > subpackets:
        raise MalformedError(f"a digit is above {subpackets}")
    return digits


def _decode_sparse(matrix: pb.Sparse, subpackets: int, messages: int) -> SparseQuery:
    if not 1 <= subpackets <= MAX_SUBPACKETS:
        raise MalformedError(f"subpackets must be from 1 to {MAX_SUBPACKETS}")
    if matrix.number_bytes not in (4, 8):
        raise MalformedError("number_bytes must be 4 or 8")
    raw_numbers = matrix.numbers  # protobuf copies a field each time that it is read
    raw_ends = matrix.row_ends
    if len(raw_numbers) % matrix.number_bytes or len(raw_ends) % 4 or not raw_ends:
        raise MalformedError("numbers and row_ends must be non-empty arrays of whole integers")
    numbers = np.frombuffer(raw_numbers, f"<u{matrix.number_bytes}")
    ends = np.frombuffer(raw_ends, "<u4")
    total = messages * subpackets
    if len(numbers) > total:
        raise MalformedError(f"it names more than the dataset's {total} subpackets")
    ends_ascend = ends[0] > 0 and (ends[1:] > ends[:-1]).all()
    if not ends_ascend or ends[-1] != len(numbers):
        raise MalformedError("row_ends must ascend strictly from above 0 to the count of numbers")
    if int(numbers.max()) >= total:
        raise MalformedError(f"a subpacket number is not below {total}")
    ascending = numbers[1:] > numbers[:-1]
    ascending[ends[:-1] - 1] = True  # a row may begin below the end of the one before
    if not ascending.all():
        raise MalformedError("a row is not strictly ascending")
    return SparseQuery(subpackets, np.append(0, ends), numbers.astype(np.int64))
