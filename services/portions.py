"""Cuts a request into portions of bounded size, and their answers into responses."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pcbr.core.digits import packed_bytes
from pcbr.core.formats import wire
from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import BucketQuery, KeyQuery, Query, WireQuery, answer_bytes, row_bytes
from pcbr.core.schemes import keys
from pcbr.gpu_kernels.expansion import BYTES_PER_MESSAGE, PIECE_MESSAGES

PORTION_BYTES = 64 << 20  # the answers to whole queries, which gain by sharing a pass
SLICE_BYTES = 4 << 20  # some rows of a larger answer, which gains by streaming

_RESPONSE_COPIES = 2  # as encoded, and in the transport's buffer
_QUERY_BYTES = 64 << 10  # charged for each query, so that the queue bounds time as well
_TABLE_BYTES = 1 << 20  # the same for buckets, whose pass takes as long as 16 shares of one


class Part(NamedTuple):
    """Some rows of query `number`, which begin at `offset` in its answer."""

    number: int
    offset: int
    query: Query


def largest_pass(queue_bytes: int) -> int:
    """The bytes of answers that are computed at once, for one call or for several.

    At an eighth of the queue, a call's two portions take half of its connection's share.
    """
    return max(queue_bytes // 8, 2 * SLICE_BYTES)


def portions(
    queries: Sequence[WireQuery],
    geometry: Geometry,
    first_number: int = 0,
    pass_bytes: int = PORTION_BYTES,
) -> Iterator[list[Part]]:
    """Keys are expanded here, so only as their portion comes up."""
    portion: list[Part] = []
    held, message_bytes = 0, geometry.message_bytes
    portion_bytes = min(pass_bytes, PORTION_BYTES)
    for number, asked in enumerate(queries, first_number):
        sliced, size = _is_sliced(asked, geometry), _size(asked, geometry)
        if portion and (sliced or held + size > portion_bytes):
            yield portion
            portion, held = [], 0
        query = keys.expand(asked, geometry.messages) if isinstance(asked, KeyQuery) else asked
        if sliced:
            width = row_bytes(query, message_bytes)
            step = max(1, SLICE_BYTES // width)
            for row in range(0, query.rows, step):
                yield [Part(number, row * width, query.part(row, min(step, query.rows - row)))]
        else:
            portion.append(Part(number, 0, query))
            held += size
    if portion:
        yield portion


def charge(
    queries: Sequence[WireQuery], geometry: Geometry, pass_bytes: int = PORTION_BYTES
) -> int:
    """What a call may hold: two portions, a response and an expansion. Its work comes on top."""
    total = whole = expanding = work = 0
    for query in queries:
        total += (size := _size(query, geometry))
        whole += 0 if _is_sliced(query, geometry) else size
        work += _TABLE_BYTES if isinstance(query, BucketQuery) else _QUERY_BYTES
        if isinstance(query, BucketQuery):
            expanding = max(expanding, min(geometry.messages, PIECE_MESSAGES) * BYTES_PER_MESSAGE)
        elif isinstance(query, KeyQuery):
            expanding = max(expanding, _expanded(query, geometry) * keys.EXPANSION_COPIES)
    most = max(min(whole, pass_bytes, PORTION_BYTES), SLICE_BYTES, geometry.message_bytes)
    sending = _RESPONSE_COPIES * min(total, wire.PIECE_BYTES)
    return min(total, 2 * most) + sending + expanding + work


def _expanded(query: WireQuery, geometry: Geometry) -> int:
    return packed_bytes(geometry.messages, 1) if isinstance(query, KeyQuery) else 0


def _size(query: WireQuery, geometry: Geometry) -> int:
    return answer_bytes(query, geometry.message_bytes) + _expanded(query, geometry)


def _is_sliced(query: WireQuery, geometry: Geometry) -> bool:
    """Buckets share no pass, so each table goes out while the next is computed."""
    large = answer_bytes(query, geometry.message_bytes) > 2 * SLICE_BYTES
    return large or isinstance(query, BucketQuery)


def responses(portion: Sequence[Part], answers: Sequence[Bytes]) -> Iterator[bytes]:
    pieces: list[wire.Piece] = []
    room = wire.PIECE_BYTES
    for (number, offset, _), answer in zip(portion, answers, strict=True):
        data = answer.reshape(-1).data
        while data:
            piece, data = data[:room], data[room:]
            pieces.append((number, offset, piece))
            offset, room = offset + len(piece), room - len(piece)
            if not room:
                yield wire.encode_pieces(pieces)
                pieces, room = [], wire.PIECE_BYTES
    if pieces:
        yield wire.encode_pieces(pieces)
