"""The vectors for regions. All but the grids use the dataset of the `proofs` vectors."""

from pcbr.core.formats import wire
from pcbr.core.formats.tree import MESSAGES, Tree, extent_above, span_above
from pcbr.core.geometry import Geometry
from pcbr.core.regions import Grid
from pcbr.core.schemes.selection import Compact
from pcbr.v1 import pcbr_pb2 as pb
from support.protocol.proof_vectors import SERVERS, Dataset
from support.schemes import reference
from support.schemes.in_memory import seeded

# K, S, the region's size in bytes, and D.
GRIDS = {
    "regions that divide the dataset": (655_360, 16_384, 64 << 20, 2),
    "a size that is rounded up": (100_000, 1000, 1_024_001, 1),
    "at least 32 messages": (2139, 1, 1, 3),
    "at least 8 blocks": (100_000, 16, 512, 33),
    "the longest last region": (3071, 4, 4096, 2),
    "one region, with a remainder": (127, 1, 64, 2),
    "a region larger than the dataset": (50, 1, 1 << 40, 50),
    "the most messages": (1 << 24, 64 << 20, 1 << 40, 5),
}
REGION_BYTES = 60
BLOCK_LENGTH = 3
STARTS = [2130, 1023, 960]  # in the last region, across a border, and at a region's first message


def as_json(extent):
    return {"first": extent.start, "count": len(extent)}


def levels_of(tree, grid, start):
    """Yield the array, extent and span of a block, and then of each level of its proof."""
    extent = grid.extent(grid.number_of(start))
    span = tree.base.block(start, grid.block_length)
    yield MESSAGES, extent, span
    for array in range(1, len(tree.levels)):
        extent = extent_above(extent)
        span = span_above(span, extent)
        yield array, extent, span


def block_as_json(array, extent, span):
    return {
        "array": array,
        "extent": as_json(extent),
        "start": span.start,
        "count": span.block_length,
    }


def grid_case(name, messages, message_bytes, region_bytes, block_length):
    geometry = Geometry(messages * message_bytes, message_bytes)
    grid = Grid.of(geometry, region_bytes, block_length)
    tree = Tree(MESSAGES, geometry)
    last_start = messages - block_length
    at_borders = {0, grid.region_messages - 1, grid.region_messages, last_start}
    paths = [
        {
            "start": start,
            "region": grid.number_of(start),
            "blocks": [block_as_json(*level) for level in levels_of(tree, grid, start)],
        }
        for start in sorted(at_borders)
        if start <= last_start
    ]
    return {
        "name": name,
        "messages": messages,
        "message_bytes": message_bytes,
        "region_bytes": region_bytes,
        "count": block_length,
        "region_messages": grid.region_messages,
        "regions": grid.count,
        "widest_extent": grid.widest_extent,
        "paths": paths,
    }


def blocks_in_order(dataset):
    """Yield the batch's blocks region by region, and within a region level by level."""
    grid = Grid.of(dataset.manifest.geometry, REGION_BYTES, BLOCK_LENGTH)
    tree = dataset.summary.trees[MESSAGES]
    for region in sorted({grid.number_of(start) for start in STARTS}):
        starts = [start for start in STARTS if grid.number_of(start) == region]
        paths = [levels_of(tree, grid, start) for start in starts]
        for level in zip(*paths, strict=True):
            yield from level


def retrieval(dataset):
    """One batch from two regions by `compact`, with its proofs."""
    randomness = seeded()
    blocks = []
    dataset_id = bytes.fromhex(dataset.manifest.id)
    requests = [pb.RetrieveRequest(dataset_id=dataset_id) for _ in range(SERVERS)]
    answers = [[] for _ in range(SERVERS)]
    for array, extent, span in blocks_in_order(dataset):
        items = dataset.arrays[array][extent.start : extent.stop]
        scheme = Compact(SERVERS, *items.shape, span.block_length)
        (query_set,) = scheme.query_sets(span.start - extent.start, randomness)
        drawn = reference.unpack(query_set.queries[0].digits, 1, len(items))
        blocks.append(block_as_json(array, extent, span) | {"randomness": "".join(map(str, drawn))})
        for server, query in enumerate(query_set.queries):
            requests[server].MergeFromString(wire.encode_query(query, len(items), array))
            if len(items) < len(dataset.arrays[array]):
                requests[server].queries[-1].extent.CopyFrom(pb.Extent(**as_json(extent)))
            answers[server].append(reference.answer(query, items).tobytes().hex())
    return {
        "region_bytes": REGION_BYTES,
        "starts": STARTS,
        "count": BLOCK_LENGTH,
        "blocks": blocks,
        "servers": [
            {"request": request.SerializeToString().hex(), "answers": answered}
            for request, answered in zip(requests, answers, strict=True)
        ],
        "results": [dataset.data[start : start + BLOCK_LENGTH].hex() for start in STARTS],
    }


def selection(first, count, digit_bytes, block_length=1, array=0):
    return pb.Query(
        subpackets=1,
        selection={"block_length": block_length, "digits": bytes(digit_bytes)},
        array=array,
        extent={"first": first, "count": count},
    )


def bad_extents(dataset):
    messages = len(dataset.arrays[MESSAGES])
    proof_pages = len(dataset.arrays[1])
    queries = {
        "an empty extent": selection(0, 0, 0),
        "an extent that begins at the end": selection(messages, 1, 1),
        "an extent that ends one past the end": selection(messages - 7, 8, 1),
        "an end that wraps around in 32 bits": selection(2**32 - 1, 8, 1),
        "an extent past the end of the proof pages": selection(proof_pages - 7, 8, 1, array=1),
        "digits for the whole array": selection(32, 8, -(-messages // 8)),
        "a block longer than the extent": selection(32, 8, 1, block_length=9),
    }
    cases = []
    for failure, query in queries.items():
        request = pb.RetrieveRequest(dataset_id=bytes.fromhex(dataset.manifest.id), queries=[query])
        serialized = request.SerializeToString().hex()
        cases.append({"failure": failure, "request": serialized, "status": "INVALID_ARGUMENT"})
    return cases


def build():
    dataset = Dataset()
    return {
        "grids": [grid_case(name, *sizes) for name, sizes in GRIDS.items()],
        "retrieval": retrieval(dataset),
        "bad_extents": bad_extents(dataset),
    }
