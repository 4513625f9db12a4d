"""Cuts a request into portions of bounded size, and their answers into responses."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pcbr.core.formats import wire
from pcbr.core.geometry import Bytes
from pcbr.core.query import BucketQuery, Query, answer_bytes, row_bytes

PORTION_BYTES = 64 << 20  # the answers to whole queries, which gain by sharing a pass
SLICE_BYTES = 4 << 20  # some rows of a larger answer, which gains by streaming


class Part(NamedTuple):
    """Some rows of query `number`, which begin at `offset` in its answer."""

    number: int
    offset: int
    query: Query


def portions(queries: Sequence[Query], message_bytes: int) -> Iterator[list[Part]]:
    portion: list[Part] = []
    held = 0
    for number, query in enumerate(queries):
        size = answer_bytes(query, message_bytes)
        sliced = _is_sliced(query, size)
        if portion and (sliced or held + size > PORTION_BYTES):
            yield portion
            portion, held = [], 0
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


def _is_sliced(query: Query, size: int) -> bool:
    """Buckets share no pass, so each table goes out while the next is computed."""
    return size > 2 * SLICE_BYTES or isinstance(query, BucketQuery)


def most_held(queries: Sequence[Query], message_bytes: int) -> int:
    """A bound on the answers in two portions, which is what a call keeps in memory."""
    sizes = [answer_bytes(query, message_bytes) for query in queries]
    whole = sum(n for query, n in zip(queries, sizes, strict=True) if not _is_sliced(query, n))
    return min(sum(sizes), 2 * max(min(whole, PORTION_BYTES), SLICE_BYTES, message_bytes))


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
