"""Cuts a request into chunks of bounded size, and their answers into responses.

A chunk is the most that a call hands to the batcher at one time. It is either several whole
queries, which gain by sharing a pass, or some rows of one large query, which gains by streaming.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pcbr.core.digits import packed_bytes
from pcbr.core.formats import wire
from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import BucketQuery, KeyQuery, Query, WireQuery, answer_bytes, row_bytes
from pcbr.core.schemes import keys
from pcbr.gpu_kernels.expansion import BYTES_PER_MESSAGE, PIECE_MESSAGES
from pcbr.services.version import Extent

CHUNK_BYTES = 64 << 20  # of answers, in a chunk of whole queries
SLICE_BYTES = 4 << 20  # of answer, in a chunk that is some rows of one query

_RESPONSE_COPIES = 2  # as encoded, and in the transport's buffer

# Each query is charged for its work too, so that the queue bounds time as well as memory.
_QUERY_WORK_BYTES = 64 << 10
_BUCKET_WORK_BYTES = 1 << 20  # a bucket query takes as long as 16 queries that share a pass


class QuerySlice(NamedTuple):
    """Some or all of the rows of one query of a request."""

    number: int  # of the query, within its request
    offset: int  # in bytes, at which these rows begin in the query's answer
    query: Query  # asks for these rows alone


Chunk = list[QuerySlice]


def largest_pass(queue_bytes: int) -> int:
    """The most bytes of answers that are computed at once, for one call or for several.

    At an eighth of the queue, a call's two chunks take half of its connection's share.
    """
    return max(queue_bytes // 8, 2 * SLICE_BYTES)


def cut_into_chunks(
    queries: Sequence[WireQuery],
    geometry: Geometry,
    first_number: int = 0,
    pass_bytes: int = CHUNK_BYTES,
) -> Iterator[Chunk]:
    """Yield the chunks in the order of their answers. Keys are expanded as their chunk comes up."""
    max_bytes = min(pass_bytes, CHUNK_BYTES)
    chunk: Chunk = []
    chunk_bytes = 0
    for number, received in enumerate(queries, first_number):
        is_sliced = _is_sliced(received, geometry)
        size = held_bytes(received, geometry)
        if chunk and (is_sliced or chunk_bytes + size > max_bytes):
            yield chunk
            chunk = []
            chunk_bytes = 0

        query = _expand(received, geometry)
        if is_sliced:
            for query_slice in _slices(number, query, geometry):
                yield [query_slice]
        else:
            chunk.append(QuerySlice(number, 0, query))
            chunk_bytes += size
    if chunk:
        yield chunk


def _expand(query: WireQuery, geometry: Geometry) -> Query:
    if isinstance(query, KeyQuery):
        return keys.expand(query, geometry.messages)
    return query


def _slices(number: int, query: Query, geometry: Geometry) -> Iterator[QuerySlice]:
    bytes_per_row = row_bytes(query, geometry.message_bytes)
    rows_per_slice = max(1, SLICE_BYTES // bytes_per_row)
    for first_row in range(0, query.rows, rows_per_slice):
        rows = min(rows_per_slice, query.rows - first_row)
        yield QuerySlice(number, first_row * bytes_per_row, query.part(first_row, rows))


def _is_sliced(query: WireQuery, geometry: Geometry) -> bool:
    """Whether a query is cut into slices, each of which is a chunk by itself.

    Bucket queries share no pass, so each bucket table goes out while the next is computed.
    """
    is_large = answer_bytes(query, geometry.message_bytes) > 2 * SLICE_BYTES
    return is_large or isinstance(query, BucketQuery)


def held_bytes(query: WireQuery, geometry: Geometry) -> int:
    """The size of a query's answer, plus that of the digits that its keys expand to."""
    size = answer_bytes(query, geometry.message_bytes)
    if isinstance(query, KeyQuery):
        size += packed_bytes(geometry.messages, 1)
    return size


def room_needed(queries: Iterable[tuple[WireQuery, Extent]], pass_bytes: int = CHUNK_BYTES) -> int:
    """The bytes of the queue that answering these queries takes, each over its own extent.

    A call may hold two chunks, one response and one expansion. A charge for its work comes on top.
    """
    total_bytes = 0
    unsliced_bytes = 0
    expansion_bytes = 0
    work_bytes = 0
    message_bytes = 0
    for query, extent in queries:
        geometry = extent.geometry
        message_bytes = max(message_bytes, geometry.message_bytes)
        size = held_bytes(query, geometry)
        total_bytes += size
        if not _is_sliced(query, geometry):
            unsliced_bytes += size
        expansion_bytes = max(expansion_bytes, _expansion_bytes(query, extent))
        if isinstance(query, BucketQuery):
            work_bytes += _BUCKET_WORK_BYTES
        else:
            work_bytes += _QUERY_WORK_BYTES

    largest_unsliced_chunk = min(unsliced_bytes, pass_bytes, CHUNK_BYTES)
    largest_chunk = max(largest_unsliced_chunk, SLICE_BYTES, message_bytes)
    chunks_bytes = min(total_bytes, 2 * largest_chunk)
    response_bytes = _RESPONSE_COPIES * min(total_bytes, wire.PIECE_BYTES)
    return chunks_bytes + response_bytes + expansion_bytes + work_bytes


def _expansion_bytes(query: WireQuery, extent: Extent) -> int:
    """The host's memory that is in use only while a query's buckets or keys are being expanded.

    A GPU expands buckets in its own memory.
    """
    messages = len(extent.messages)
    if isinstance(query, BucketQuery) and not extent.array.backend.on_gpu:
        return min(messages, PIECE_MESSAGES) * BYTES_PER_MESSAGE
    if isinstance(query, KeyQuery):
        return packed_bytes(messages, 1) * keys.EXPANSION_COPIES
    return 0


def encode_responses(chunk: Chunk, answers: Sequence[Bytes]) -> Iterator[bytes]:
    """Yield the responses that carry a chunk's answers. All but the last are full."""
    pieces: list[wire.Piece] = []
    room = wire.PIECE_BYTES
    for query_slice, answer in zip(chunk, answers, strict=True):
        offset = query_slice.offset
        unsent = answer.reshape(-1).data
        while unsent:
            data = unsent[:room]
            unsent = unsent[room:]
            pieces.append((query_slice.number, offset, data))
            offset += len(data)
            room -= len(data)
            if room == 0:
                yield wire.encode_pieces(pieces)
                pieces = []
                room = wire.PIECE_BYTES
    if pieces:
        yield wire.encode_pieces(pieces)
