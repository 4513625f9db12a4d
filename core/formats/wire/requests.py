"""The request of Retrieve: a dataset id and some queries."""

from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

from pcbr.core.errors import MalformedError
from pcbr.core.formats.framing import fields
from pcbr.core.formats.tree import MESSAGES
from pcbr.core.formats.wire.common import MAX_QUERIES, SPARE_FIELDS, parse
from pcbr.core.formats.wire.queries import decode_extent, decode_query
from pcbr.core.query import BucketQuery, KeyQuery, SelectionQuery, WireQuery, number_bytes
from pcbr.v1 import pcbr_pb2 as pb

_HARMLESS_BYTES = 32 << 10  # whatever such a request holds, parsing it takes a MiB or two
_WRONG_QUERY_COUNT = f"a request must hold 1 to {MAX_QUERIES} queries"


def encode_dataset_id(dataset_id: str) -> bytes:
    """Encode the head of a RetrieveRequest. Append results of `encode_query` to make it whole."""
    return pb.RetrieveRequest(dataset_id=bytes.fromhex(dataset_id)).SerializeToString()


def encode_query(
    query: WireQuery, messages: int, array: int = 0, extent: range | None = None
) -> bytes:
    """Encode one query of a RetrieveRequest, which covers `messages` of the numbered array.

    Those are the whole array, or else the ones in `extent`.
    """
    request = pb.RetrieveRequest()
    message = request.queries.add(subpackets=query.subpackets, array=array)
    if extent is not None:
        message.extent.first = extent.start
        message.extent.count = len(extent)
    if isinstance(query, SelectionQuery):
        message.selection.block_length = query.block_length
        message.selection.digits = query.digits.tobytes()
    elif isinstance(query, KeyQuery):
        message.keys.block_length = query.rows
        message.keys.start, message.keys.end = query.keys
    elif isinstance(query, BucketQuery):
        message.buckets.seed = query.seed
        message.buckets.buckets = query.buckets
        message.buckets.digits = query.digits.tobytes()
    else:
        width = number_bytes(messages, query.subpackets)
        message.sparse.number_bytes = width
        message.sparse.numbers = query.numbers.astype(f"<u{width}").tobytes()
        message.sparse.row_ends = query.bounds[1:].astype("<u4").tobytes()
    return request.SerializeToString()


class PlacedQuery(NamedTuple):
    """A checked query, and the messages that it is about."""

    array: int
    extent: range  # the query's message 0 is the first of these
    query: WireQuery


class Request:
    """A RetrieveRequest. Its queries can be checked only once its dataset is known."""

    def __init__(self, serialized: bytes) -> None:
        is_safe_to_parse = len(serialized) <= _HARMLESS_BYTES or _has_few_fields(serialized)
        if not is_safe_to_parse:
            raise MalformedError(_WRONG_QUERY_COUNT)
        self._message = parse(pb.RetrieveRequest, serialized)
        if not 1 <= len(self._message.queries) <= MAX_QUERIES:
            raise MalformedError(_WRONG_QUERY_COUNT)
        self.dataset_id = self._message.dataset_id.hex()
        self.query_count = len(self._message.queries)

    def queries(self, messages: int) -> list[WireQuery]:
        """Check and return queries that are all about the messages, without their extents."""
        return [placed.query for placed in self.placed_queries(messages)]

    def placed_queries(
        self, messages: int, pages: Mapping[int, int] | None = None
    ) -> list[PlacedQuery]:
        """Check and return the queries. `pages` has the length of each derived array."""
        array_lengths = {MESSAGES: messages, **(pages or {})}
        queries = []
        for number, query in enumerate(self._message.queries):
            try:
                if query.array not in array_lengths:
                    raise MalformedError(f"the dataset has no array {query.array}")
                extent = decode_extent(query, array_lengths[query.array])
                queries.append(PlacedQuery(query.array, extent, decode_query(query, len(extent))))
            except MalformedError as error:
                raise MalformedError(f"query {number}: {error}") from None
        return queries


def _has_few_fields(serialized: bytes) -> bool:
    """Whether a request, and each query in it, has no more fields than a real one would.

    Parsing would turn 16 MiB of empty queries or matrices into hundreds of MiB.
    """
    for count, (number, value) in enumerate(fields(memoryview(serialized), "RetrieveRequest")):
        if count > MAX_QUERIES + SPARE_FIELDS:
            return False
        if number == pb.RetrieveRequest.QUERIES_FIELD_NUMBER and isinstance(value, memoryview):
            excess_fields = islice(fields(value, "RetrieveRequest"), SPARE_FIELDS, None)
            if any(excess_fields):
                return False
    return True
