"""What a relay can do to a stream of answers."""

import time
from itertools import count

import grpc

from pcbr.v1 import pcbr_pb2 as pb
from support.network.relay import flip, honest


def stall(responses, context):
    while context.is_active():
        time.sleep(0.02)
    return responses


def stall_at_the_end(responses, context):
    yield from responses
    stall(responses, context)


def drip(responses, context):
    """Every byte is right, and comes well within the timeout of the one before."""
    for piece in (piece for response in responses for piece in response.answers):
        for at in range(len(piece.data)):
            time.sleep(0.05)
            byte = pb.Answer(query=piece.query, offset=piece.offset + at, data=piece.data[at:][:1])
            yield pb.RetrieveResponse(answers=[byte])


def short(responses, context):
    responses[-1].answers[-1].data = responses[-1].answers[-1].data[:-1]
    return responses


def long(responses, context):
    responses[-1].answers[-1].data += b"!"
    return responses


def oversized(responses, context):
    responses[0].answers[0].data = bytes(5 << 20)
    return responses


def endless(responses, context):
    while context.is_active():
        yield from responses


def refuse(code, details="no"):
    return lambda responses, context: context.abort(getattr(grpc.StatusCode, code), details)


def stale():
    """After the first time, the answers to an earlier request."""
    earlier = []
    return lambda responses, context: earlier.append(responses) or earlier[0]


def flip_in(query, position):
    """Flips one bit of the answer to one query. Negative numbers count from the end."""

    def alter(responses, context):
        pieces = [piece for response in responses for piece in response.answers]
        number = range(pieces[-1].query + 1)[query]
        pieces = [piece for piece in pieces if piece.query == number]
        at = range(pieces[-1].offset + len(pieces[-1].data))[position]
        piece = next(piece for piece in reversed(pieces) if piece.offset <= at)
        data = bytearray(piece.data)
        data[at - piece.offset] ^= 1
        piece.data = bytes(data)
        return responses

    return alter


def in_call(number, lie):
    """Honest but for one call, counted from 0."""
    calls = count()
    return lambda *call: (lie if next(calls) == number else honest)(*call)


def one_query_a_call(description, context):
    """No lie, but a `description` that spreads a batch over many calls."""
    description.limits.max_queries = 1
    return description


# The client can tell who did these. A flipped bit or a stale answer could be anybody's.
ATTRIBUTABLE = {
    "stalled": stall,
    "never closed": stall_at_the_end,
    "dripped": drip,
    "short": short,
    "long": long,
    "oversized": oversized,
    "endless": endless,
    "empty": lambda responses, context: [],
    "refused": refuse("INTERNAL", "\x1b[2J\n" * 500),
    "unavailable": refuse("UNAVAILABLE"),
    "always busy": refuse("RESOURCE_EXHAUSTED"),
}
LIES = ATTRIBUTABLE | {"flipped": flip()}
