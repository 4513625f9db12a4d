"""No start, offset or query shows in a `repr` or an error, from where it could reach a log."""

import pickle

import pytest
from support.schemes.in_memory import received, seeded, starts

from pcbr.core.errors import ServerError, UsageError
from pcbr.core.geometry import Geometry
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.selection import Compact, Shares


@pytest.mark.parametrize("kind", [Capacity, Compact, Shares])
def test_steps_and_queries_read_the_same_whatever_the_start_and_the_draw(kind):
    scheme, texts = kind(3, 8, 1, 3), set()
    for start in starts(scheme):
        query_sets = list(scheme.query_sets(start, seeded(start)))
        queries = [received(query, 8) for query_set in query_sets for query in query_set.queries]
        texts.add(repr([scheme, query_sets, queries]))
    assert len(texts) == 1


def test_spans_read_the_same_whatever_the_offset():
    geometry = Geometry(95, 10)
    spans = [geometry.byte_range(offset, 12) for offset in range(120)]
    spans += [geometry.block(start, 3) for start in range(8)]
    assert set(map(repr, spans)) == {"Span(block_length=3)"}


def test_a_range_error_does_not_repeat_the_position():
    geometry = Geometry(95, 10)
    for locate, position in (geometry.block, 4321), (geometry.byte_range, -4321):
        with pytest.raises(UsageError) as caught:
            locate(position, 3)
        assert "4321" not in repr(caught.value)


def test_a_server_error_holds_only_the_server_and_the_problem():
    error = pickle.loads(pickle.dumps(ServerError("a:1", "is down")))
    assert (error.server, str(error)) == ("a:1", "server a:1 is down")
