"""For each decoder, a valid input and a check of what it returns. The fuzzer uses them too."""

from hashlib import sha256

import numpy as np
import reference
from backend_suite import buckets, fenced
from in_memory import seeded

from pcbr.core.formats import wire
from pcbr.core.formats.index import Index, encode_index
from pcbr.core.formats.manifest import Manifest
from pcbr.core.geometry import Geometry
from pcbr.core.query import SparseQuery
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.selection import Compact
from pcbr.gpu_kernels.native import NativeBackend

MESSAGES = 3
DATA = fenced((MESSAGES, 37), np.random.default_rng(0))
INDEX = encode_index([(b"a/b.", 4), (b"c", 6)])
MANIFEST = Manifest.create(Geometry(10, 4), "ab" * 32, INDEX)


def check_request(serialized):
    for query in wire.Request(serialized).queries(MESSAGES):
        rows = reference.matrix(query, MESSAGES)
        assert 1 <= len(rows) == query.rows <= MESSAGES * query.subpackets + 6
        assert sum(map(len, rows)) <= MESSAGES * query.subpackets
        for row in rows:
            assert all(0 <= m < MESSAGES and 0 <= j < query.subpackets for m, j in row)
            assert list(row) == sorted(set(row))
            assert row or not isinstance(query, SparseQuery)
        assert np.array_equal(
            NativeBackend(DATA, 1).answer([query])[0], reference.answer(query, DATA)
        )


def check_manifest(stored):
    manifest = Manifest.parse(stored)
    assert manifest.id == sha256(stored).hexdigest()
    assert 1 <= manifest.geometry.messages == manifest.digests.size // 32 <= 1 << 24
    assert len(bytes.fromhex(manifest.digests.sha256 + manifest.index.sha256)) == 64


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


def query_of(scheme):
    return wire.encode_query(next(scheme.steps(0, seeded())).queries[0], MESSAGES)


VALID = {
    "sparse": (check_request, query_of(Capacity(2, MESSAGES, 1, 1))),
    "selection": (check_request, query_of(Compact(5, MESSAGES, 1, 2))),
    "buckets": (
        check_request,
        wire.encode_query(buckets(np.random.default_rng(0), MESSAGES, 5, 2), MESSAGES),
    ),
    "manifest": (check_manifest, MANIFEST.stored),
    "description": (
        check_description,
        wire.encode_description(wire.Description([MANIFEST], b"id", "operator")),
    ),
    "index": (check_index, INDEX),
    "table request": (check_table_request, wire.encode_table_request("ab" * 32, "index")),
    "table piece": (check_table_piece, wire.encode_table_piece(b"abc")),
    "answers": (check_answers, wire.encode_pieces([(0, 0, b"a"), (0, 1, b"bc"), (1, 0, b"de")])),
}
