"""The grid of regions, and by enumeration what a server sees of a block within one."""

from collections import Counter, defaultdict
from functools import partial
from itertools import product
from types import SimpleNamespace

import pytest
from support.schemes.enumeration import Ideal, outcomes

from pcbr.client.retrieval.planning import Choices, Planner
from pcbr.core import regions
from pcbr.core.errors import UsageError
from pcbr.core.formats import tree as tree_module
from pcbr.core.formats import wire
from pcbr.core.formats.tree import MESSAGES, Tree, extent_above, span_above
from pcbr.core.geometry import Geometry, Span
from pcbr.core.regions import Grid, largest_extent, longest_read, parse_region


@pytest.mark.parametrize("typed", ["64MiB", " 64 mib", 64 << 20, "67108864"])
def test_sizes_as_people_type_them(typed):
    assert parse_region(typed) == 64 << 20


@pytest.mark.parametrize("typed", ["", "0", 0, -1, True, 1.5, "large"])
def test_what_is_no_size_is_refused(typed):
    with pytest.raises(UsageError, match="like 64MiB"):
        parse_region(typed)


def test_a_region_is_the_least_power_of_two_that_is_large_enough():
    sizes = [(1, 1), (3300, 1), (6400, 8), (6400, 9)]
    assert [regions.region_messages(size, 100, length) for size, length in sizes] == [
        32,
        64,
        64,
        128,
    ]
    geometry = Geometry(10**6, 100)
    for length, messages in (longest_read(6400, 100), 64), (longest_read(6400, 100) + 2, 128):
        assert (
            Grid.of(geometry, 6400, geometry.block_length_for(length)).region_messages == messages
        )


def test_every_level_of_every_block_lies_in_an_extent_that_its_region_alone_decides():
    for messages, size, length in product([31, 64, 95, 2113, 4200], [32, 128, 1024], [1, 2, 4, 33]):
        if length > messages:
            continue
        geometry = Geometry(messages, 1)
        grid = Grid.of(geometry, size, length)
        shapes = defaultdict(set)
        for start in range(messages - length + 1):
            span = Span(start, length, range(0))
            extent = grid.extent(grid.number_of(start))
            assert len(extent) <= grid.widest_extent <= largest_extent(grid.region_messages, 1)
            shape = []
            for level in Tree(MESSAGES, geometry).levels:
                assert extent.start <= span.start <= extent.stop - span.block_length
                assert extent.stop <= level.messages
                shape.append((extent, span.block_length))
                below, extent = span, extent_above(extent)
                span = span_above(below, extent)
                assert span.keep.stop <= span.block_length * tree_module.PAGE_BYTES
            shapes[grid.number_of(start)].add(tuple(shape))
        assert len(shapes) == grid.count and all(len(each) == 1 for each in shapes.values())


class Group(SimpleNamespace):
    def __len__(self):
        return self.size

    def has(self, feature):
        return True


def whole_views(planner, geometry, span, choose):
    """All that each server is sent for one block, with its proof pages."""
    (extent,) = planner.group_by_region(geometry, [span])
    proof = planner.proof_batches(Tree(MESSAGES, geometry), extent, [span])
    assert proof
    randomness = Ideal(choose)
    views = [b""] * len(planner.group)
    for batch in [planner.batch(extent, [span]), *proof]:
        where = batch.scheme.messages, batch.extent.array, batch.extent.on_the_wire
        for query_set, _ in batch.query_sets(randomness):
            encoded = [wire.encode_query(query, *where) for query in query_set.queries]
            views = [view + query for view, query in zip(views, encoded, strict=True)]
    return views


@pytest.mark.parametrize(("scheme", "length"), [("compact", 1), ("compact", 2), ("shares", 2)])
def test_each_servers_whole_view_is_the_same_for_all_starts_of_a_region(
    monkeypatch, scheme, length
):
    """Regions and proof pages are made tiny, so that all randomness can be enumerated."""
    monkeypatch.setattr(regions, "FEWEST_MESSAGES", 4)
    monkeypatch.setattr(regions, "FEWEST_BLOCKS", 2)
    monkeypatch.setattr(tree_module, "PAGE_DIGESTS", 4)
    monkeypatch.setattr(tree_module, "TOP_DIGESTS", 4)
    geometry = Geometry(14, 1)
    planner = Planner(Group(size=2, descriptions={}), Choices(scheme, region_bytes=4))
    by_region = defaultdict(list)
    for start in range(geometry.messages - length + 1):
        distributions = [Counter(), Counter()]
        draw = partial(whole_views, planner, geometry, geometry.block(start, length))
        for views, probability in outcomes(draw):
            for distribution, view in zip(distributions, views, strict=True):
                distribution[view] += probability
        by_region[min(start // 4, 2)].append(distributions)
    for first, *others in by_region.values():
        assert len(others) >= 3 and all(other == first for other in others)
    assert by_region[0][0] != by_region[1][0] != by_region[2][0]
