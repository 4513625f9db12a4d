"""For each decoder, a valid input and a check of what it returns. The fuzzer uses them too."""

import io
from functools import partial
from hashlib import sha256

import numpy as np

from pcbr.core.errors import DatasetError, MalformedError, UsageError
from pcbr.core.formats import directory, spelling, wire
from pcbr.core.formats.index import Index, encode_index
from pcbr.core.formats.manifest import Manifest
from pcbr.core.formats.records import Header, find_value
from pcbr.core.formats.summary import Summary, derive
from pcbr.core.geometry import Geometry
from pcbr.core.query import KeyQuery, SparseQuery
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.keys import Keys, expand
from pcbr.core.schemes.selection import Compact
from pcbr.gpu_kernels.native import NativeBackend
from pcbr.services.datasets.records.collecting import collect
from pcbr.services.datasets.records.placing import build_table
from pcbr.services.datasets.records.reading import read_table
from support.kernels.backend_suite import buckets, fenced
from support.schemes import reference
from support.schemes.in_memory import seeded

MESSAGES = 3
DATA = fenced((MESSAGES, 37), np.random.default_rng(0))
INDEX = encode_index([(b"a/b.", 4), (b"c", 6)])
MANIFEST = Manifest.create(Geometry(10, 4), "ab" * 32, INDEX)
DERIVED = derive(MANIFEST, bytes(32 * MESSAGES), Index(INDEX, 10))
PAGE = DERIVED.arrays[16].tobytes()


def check_request(serialized):
    for _, extent, query in wire.Request(serialized).placed_queries(MESSAGES):
        assert 0 <= extent.start < extent.stop <= MESSAGES
        messages = len(extent)
        rows = reference.matrix(query, messages)
        assert 1 <= len(rows) == query.rows <= messages * query.subpackets + 6
        assert sum(map(len, rows)) <= messages * query.subpackets
        for row in rows:
            assert all(0 <= m < messages and 0 <= j < query.subpackets for m, j in row)
            assert list(row) == sorted(set(row))
            assert row or not isinstance(query, SparseQuery)
        plain = expand(query, messages) if isinstance(query, KeyQuery) else query
        (answer,) = NativeBackend(DATA, 1).over(extent).answer([plain])
        assert np.array_equal(answer, reference.answer(query, DATA[extent.start : extent.stop]))


def check_manifest(stored):
    manifest = Manifest.parse(stored)
    assert manifest.id == sha256(stored).hexdigest()
    assert 1 <= manifest.geometry.messages == manifest.digests.size // 32 <= 1 << 24
    assert len(bytes.fromhex(manifest.digests.sha256 + manifest.index.sha256)) == 64


def check_deep_keys(serialized):
    for _, extent, query in wire.Request(serialized).placed_queries(300):
        if isinstance(query, KeyQuery) and len(extent) == 300:
            digits = expand(query, 300).digits
            assert len(digits) == 38 and digits[-1] < 16
            assert digits[0] & 1 == reference.key_digits(query.keys, 1)[0]


def check_summary(stored):
    summary = Summary.parse(stored, MANIFEST)
    assert summary.long_id == f"{MANIFEST.id}-{sha256(stored).hexdigest()}"
    assert 1 <= summary.largest_file <= 10 and summary.files_by_power[-1]
    assert all(len(summary.tops[array]) == tree.top_bytes for array, tree in summary.trees.items())


def check_page(content):
    """Every page of the right length is valid."""
    if len(content) != len(PAGE):
        raise MalformedError("not a page")
    names = spelling.candidates(b"c")
    found = spelling.resolve(b"c", directory.in_pages(names, [content] * 3))
    assert found in (None, spelling.SEVERAL) or found.name == "c"


def check_description(serialized):
    description = wire.decode_description(serialized)
    assert description.manifests and description.instance_id and description.max_queries
    assert wire.decode_description(wire.encode_description(description)) == description


def check_index(stored):
    files = [(f.name.encode("utf-8", "surrogateescape"), f.size) for f in Index(stored, 10)]
    assert encode_index(sorted(dict(files).items())) == stored
    assert sum(size for _, size in files) == 10
    assert not any({b"", b".", b".."} & set(name.split(b"/")) for name, _ in files)


def check_table_request(serialized):
    assert wire.decode_table_request(serialized)[1] in ("digests", "index")


def check_table_piece(serialized):
    assert wire.decode_table_piece(serialized)


def check_answers(serialized):
    assert len(b"".join(wire.decode_answers([serialized], [3, 2]))) == 5


TABLE_HEADER, TABLE = build_table(collect([(1, "a", "1"), (2, "b", "2" * 300)], False), False, 256)


def check_record_header(message):
    """A header that passes promises blocks within the dataset."""
    try:
        header = Header.parse(message, Geometry(TABLE.size, 256))
    except (UsageError, DatasetError) as error:
        raise MalformedError(str(error)) from None
    assert header.locate(b"a").start + header.block_length <= len(TABLE)


def check_record_block(block):
    try:
        value = find_value(block.ljust(512, b"\0")[:512], TABLE_HEADER.locate(b"b").tag, 256)
    except DatasetError as error:
        raise MalformedError(str(error)) from None
    assert value is None or len(value) < 512


def check_table_text(content, key=None):
    """A table is refused in words, or else every record of it is found."""
    try:
        records = collect(read_table(io.BytesIO(content), key, None).rows, False)
    except (UsageError, UnicodeError) as error:
        raise MalformedError(str(error)) from None
    header, messages = build_table(records, False, None)
    for number in range(len(records)):
        start, tag = header.locate(records.keys[number])
        block = messages[start : start + header.block_length].tobytes()
        assert find_value(block, tag, header.message_bytes) == records.values[number]


def query_of(scheme):
    return wire.encode_query(next(scheme.query_sets(0, seeded())).queries[0], MESSAGES)


def query_of_last_two(scheme):
    query = next(scheme.query_sets(0, seeded())).queries[0]
    return wire.encode_query(query, 2, extent=range(MESSAGES - 2, MESSAGES))


VALID = {
    "sparse": (check_request, query_of(Capacity(2, MESSAGES, 1, 1))),
    "selection": (check_request, query_of(Compact(5, MESSAGES, 1, 2))),
    "buckets": (
        check_request,
        wire.encode_query(buckets(np.random.default_rng(0), MESSAGES, 5, 2), MESSAGES),
    ),
    "keys": (check_request, query_of(Keys(2, MESSAGES, 1, 2))),
    "sparse extent": (check_request, query_of_last_two(Capacity(2, 2, 1, 1))),
    "selection extent": (check_request, query_of_last_two(Compact(5, 2, 1, 2))),
    "keys extent": (check_request, query_of_last_two(Keys(2, 2, 1, 2))),
    "deep keys": (
        check_deep_keys,
        wire.encode_query(next(Keys(2, 300, 1, 2).query_sets(0, seeded())).queries[0], 300),
    ),
    "record header": (check_record_header, TABLE_HEADER.encode()[:64]),
    "record block": (check_record_block, TABLE[1:3].tobytes()),
    "table": (check_table_text, b'a,1\n"b",2\r\n'),
    "table with a header": (partial(check_table_text, key="k"), b"t\nk;v;w\na;1;2\n"),
    "JSON Lines": (check_table_text, b'{"k":1.0,"v":[null]}\n{"k":"a","v":2}\n'),
    "summary": (check_summary, DERIVED.summary.stored),
    "page of names": (check_page, PAGE),
    "manifest": (check_manifest, MANIFEST.stored),
    "description": (
        check_description,
        wire.encode_description(
            wire.Description([MANIFEST], b"id", "operator", summaries={MANIFEST.id: b"s"})
        ),
    ),
    "index": (check_index, INDEX),
    "table request": (check_table_request, wire.encode_table_request("ab" * 32, "index")),
    "table piece": (check_table_piece, wire.encode_table_piece(b"abc")),
    "answers": (check_answers, wire.encode_pieces([(0, 0, b"a"), (0, 1, b"bc"), (1, 0, b"de")])),
}
