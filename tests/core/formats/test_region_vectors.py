"""The `regions` vectors, checked by a client and a server written from docs/protocol.md.

This file imports nothing of pcbr, not even its stubs. If it fails, the page and the product differ.
"""

import json
from hashlib import sha256
from pathlib import Path

import pytest

ALL_VECTORS = json.loads((Path(__file__).parents[3] / "proto/vectors.json").read_text())
VECTORS = ALL_VECTORS["regions"]
DATASET = ALL_VECTORS["proofs"]


def ceil_div(dividend, divisor):
    return -(-dividend // divisor)


def cut(content, size):
    return [content[at : at + size] for at in range(0, len(content), size)]


def digests_of(items):
    return b"".join(sha256(item).digest() for item in items)


def derive_arrays():
    message_bytes = json.loads(bytes.fromhex(DATASET["manifest"]))["message_bytes"]
    arrays = [cut(bytes.fromhex(DATASET["messages"]), message_bytes)]
    while len(arrays[-1]) > 64:
        arrays.append([page.ljust(1024, b"\0") for page in cut(digests_of(arrays[-1]), 1024)])
    return arrays


ARRAYS = derive_arrays()


def region_length(region_bytes, message_bytes, count):
    length = 32
    while length * message_bytes < region_bytes or length < 8 * count:
        length *= 2
    return length


def path_of(start, count, messages, length):
    """A block's region, and the block with each level of its proof."""
    last_region = max(1, messages // length) - 1
    region = min(start // length, last_region)
    first = region * length
    end = first + length + count - 1
    if region == last_region:
        end = messages
    blocks = []
    items = messages
    while True:
        extent = {"first": first, "count": end - first}
        blocks.append({"array": len(blocks), "extent": extent, "start": start, "count": count})
        if items <= 64:
            return region, blocks
        items = ceil_div(items, 32)
        first = first // 32
        end = ceil_div(end, 32)
        count = min(end - first, (count + 30) // 32 + 1)
        start = min(start // 32, end - count)


@pytest.mark.parametrize("case", VECTORS["grids"], ids=lambda case: case["name"])
def test_a_client_derives_the_grid_the_extents_and_the_proofs(case):
    messages = case["messages"]
    count = case["count"]
    length = region_length(case["region_bytes"], case["message_bytes"], count)
    assert length == case["region_messages"]
    assert max(1, messages // length) == case["regions"]
    for path in case["paths"]:
        assert path_of(path["start"], count, messages, length) == (path["region"], path["blocks"])
    widths = [path["blocks"][0]["extent"]["count"] for path in case["paths"]]
    assert max(widths) == case["widest_extent"]


def take_varint(content):
    """The number at the front, and the bytes after it."""
    if content[0] < 128:
        return content[0], content[1:]
    higher, rest = take_varint(content[1:])
    return content[0] - 128 + 128 * higher, rest


def fields_of(content):
    """Yield the number and the value of each field of a protobuf message."""
    while content:
        tag, content = take_varint(content)
        value, content = take_varint(content)
        has_length = tag & 7 == 2
        if has_length:
            yield tag >> 3, content[:value]
            content = content[value:]
        else:
            yield tag >> 3, value


def queries_of(request):
    """Yield each selection of a request. They all have L = 1."""
    (_, dataset_id), *queries = fields_of(bytes.fromhex(request))
    assert dataset_id.hex() == DATASET["id"]
    for _, serialized in queries:
        query = dict(fields_of(serialized))
        assert query[1] == 1
        selection = dict(fields_of(query[3]))
        array = query.get(6, 0)
        extent = {"first": 0, "count": len(ARRAYS[array])}
        if 7 in query:
            given = dict(fields_of(query[7]))
            extent = {"first": given.get(1, 0), "count": given.get(2, 0)}
        digits = selection.get(2, b"")
        yield {"array": array, "extent": extent, "count": selection[1], "digits": digits}


def answer(query):
    """A server's answer, or None if it refuses the query."""
    first = query["extent"]["first"]
    item_count = query["extent"]["count"]
    items = ARRAYS[query["array"]][first : first + item_count]
    if len(items) != item_count or not 1 <= query["count"] <= item_count:
        return None
    if len(query["digits"]) != ceil_div(item_count, 8):
        return None
    bits = int.from_bytes(query["digits"], "little")
    rows = [0] * query["count"]
    for number, item in enumerate(items):
        if bits >> number & 1:
            rows[number % query["count"]] ^= int.from_bytes(item, "little")
    return b"".join(row.to_bytes(len(items[0]), "little") for row in rows)


def test_a_server_gives_those_answers():
    for server in VECTORS["retrieval"]["servers"]:
        answers = [answer(query).hex() for query in queries_of(server["request"])]
        assert answers == server["answers"]


@pytest.mark.parametrize("case", VECTORS["bad_extents"], ids=lambda case: case["failure"])
def test_a_server_refuses_a_bad_extent(case):
    (query,) = queries_of(case["request"])
    assert answer(query) is None


def compact_query(block, randomness, server):
    bits = int(randomness[::-1], 2)
    if server == 1:
        bits ^= ((1 << block["count"]) - 1) << (block["start"] - block["extent"]["first"])
    digits = bits.to_bytes(ceil_div(block["extent"]["count"], 8), "little")
    return {key: block[key] for key in ("array", "extent", "count")} | {"digits": digits}


def decode(block, answers):
    total = bytes(a ^ b for a, b in zip(*answers, strict=True))
    rows = cut(total, len(total) // block["count"])
    start = block["start"] - block["extent"]["first"]
    return [rows[number % block["count"]] for number in range(start, start + block["count"])]


def test_a_client_retrieves_a_batch_from_two_regions_with_proofs():
    case = VECTORS["retrieval"]
    length = region_length(case["region_bytes"], len(ARRAYS[0][0]), case["count"])
    paths = [path_of(start, case["count"], len(ARRAYS[0]), length) for start in case["starts"]]
    order = sorted(
        (region, block["array"], position)
        for position, (region, blocks) in enumerate(paths)
        for block in blocks
    )
    assert len(order) == len(case["blocks"])
    sent = [list(queries_of(server["request"])) for server in case["servers"]]
    decoded = {}
    for number, (_, array, position) in enumerate(order):
        block = paths[position][1][array]
        randomness = case["blocks"][number]["randomness"]
        assert block | {"randomness": randomness} == case["blocks"][number]
        for server in 0, 1:
            assert compact_query(block, randomness, server) == sent[server][number]
        answers = [bytes.fromhex(server["answers"][number]) for server in case["servers"]]
        decoded[position, array] = decode(block, answers)

    top = digests_of(ARRAYS[-1])
    assert top.hex() in DATASET["summary"]
    for position, (_, blocks) in enumerate(paths):
        known = top
        first_known = 0
        for block in reversed(blocks):
            items = decoded[position, block["array"]]
            assert known[32 * (block["start"] - first_known) :].startswith(digests_of(items))
            known = b"".join(items)
            first_known = 32 * block["start"]
        assert known.hex() == case["results"][position]
