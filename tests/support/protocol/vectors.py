"""Writes proto/vectors.json, for `make vectors`. docs/protocol.md says what is in it."""

import json
import random
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from pcbr.core.formats import wire
from pcbr.core.formats.index import encode_index
from pcbr.core.schemes.buckets import Bucketed
from pcbr.core.schemes.choice import choose_scheme
from pcbr.core.schemes.randomness import Randomness
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack
from pcbr.v1 import pcbr_pb2 as pb
from support.processes.running import write_folder
from support.protocol import page_vectors, proof_vectors, record_vectors, region_vectors
from support.schemes import reference
from support.schemes.in_memory import seeded

FILES = {"a.txt": b"private ", "b/c.txt": b"contiguous read", "empty": b""}
DATA = b"".join(FILES.values())


class Scripted(Randomness):
    """Gives out the rows of digits that a vector lists."""

    def __init__(self, rows):
        super().__init__(source=None)
        self._rows = iter(rows)

    def digits(self, base, count):
        return reference.pack(next(self._rows), (base - 1).bit_length())


def selection(subpackets, block_length, digits):
    matrix = {"block_length": block_length, "digits": bytes.fromhex(digits)}
    return pb.Query(subpackets=subpackets, selection=matrix)


def buckets(subpackets, seed, count, digits):
    matrix = {"seed": seed, "buckets": count, "digits": bytes.fromhex(digits)}
    return pb.Query(subpackets=subpackets, buckets=matrix)


def keys(block_length, start, end, subpackets=1):
    matrix = {"block_length": block_length, "start": bytes(start), "end": bytes(end)}
    return pb.Query(subpackets=subpackets, keys=matrix)


def sparse(subpackets, numbers, ends, width=4):
    matrix = {
        "number_bytes": width,
        "numbers": np.array(numbers, f"<u{width}").tobytes(),
        "row_ends": np.array(ends, "<u4").tobytes(),
    }
    return pb.Query(subpackets=subpackets, sparse=matrix)


PRODUCTS = {
    "selection of whole messages": selection(1, 2, "0d"),
    "selection that takes nothing": selection(1, 5, "00"),
    "selection with three-bit digits": selection(4, 1, "a120"),
    "buckets of whole messages": buckets(1, 0, 3, "1f"),
    "buckets with two-bit digits": buckets(2, 2**64 - 1, 11, "6102"),
    "keys": keys(2, range(32), range(101, 133)),
    "sparse": sparse(2, [0, 3, 9, 4], [3, 4]),
    "sparse with 8-byte numbers": sparse(2, [0, 3, 9, 4], [3, 4], 8),
    "sparse with subpackets past the end": sparse(8, [4, 5, 7, 8], [1, 2, 4]),
}
BAD_QUERIES = {
    "no queries": [],
    "no matrix": [pb.Query(subpackets=1)],
    "zero subpackets": [selection(0, 1, "00")],
    "too many subpackets for a selection": [selection(16, 1, "00000000")],
    "block length of zero": [selection(1, 0, "00")],
    "block length above K": [selection(1, 6, "00")],
    "digits too short": [selection(2, 1, "00")],
    "digits too long": [selection(1, 1, "0000")],
    "spare bit set": [selection(1, 1, "20")],
    "digit above L": [selection(2, 1, "0300")],
    "no buckets": [buckets(1, 0, 0, "00")],
    "more than K + 6 buckets": [buckets(1, 0, 12, "00")],
    "buckets with digits too long": [buckets(1, 0, 1, "0000")],
    "buckets with a digit above L": [buckets(2, 0, 1, "0300")],
    "key too short": [keys(1, 32, 31)],
    "key of a deeper tree": [keys(1, 49, 49)],
    "keys with subpackets": [keys(1, 32, 32, 2)],
    "keys with a block length above K": [keys(6, 32, 32)],
    "unknown array": [
        pb.Query(subpackets=1, array=1, selection={"block_length": 1, "digits": b"\0"})
    ],
    "unknown number width": [sparse(1, [0], [1], 2)],
    "no rows": [sparse(1, [], [])],
    "empty row": [sparse(1, [0], [1, 1])],
    "row ends past the numbers": [sparse(1, [0], [2])],
    "row not ascending": [sparse(1, [1, 1], [2])],
    "number not below K * L": [sparse(2, [10], [1])],
    "more than K * L numbers": [sparse(1, [0] * 6, range(1, 7))],
    "one bad query after a good one": [selection(1, 1, "00"), selection(1, 1, "20")],
}


def request(dataset_id, queries):
    message = pb.RetrieveRequest(dataset_id=bytes.fromhex(dataset_id), queries=queries)
    return message.SerializeToString().hex()


def response(*pieces):
    answers = [pb.Answer(query=query, offset=offset, data=data) for query, offset, data in pieces]
    return pb.RetrieveResponse(answers=answers).SerializeToString().hex()


def product(dataset, name, query):
    serialized = request(dataset.manifest.id, [query])
    (decoded,) = wire.Request(bytes.fromhex(serialized)).queries(len(dataset.data))
    answer = reference.answer(decoded, dataset.data).tobytes().hex()
    return {"name": name, "request": serialized, "answer": answer}


def random_rows(scheme_name, servers):
    """The rows of digits that a scheme draws for the five messages, the same on every run."""
    generator = random.Random(servers)

    def row(base):
        return [int(generator.random() * base) for _ in range(5)]

    if scheme_name == "compact":
        return [row(servers)]
    return [row(2) for _ in range(servers - 1)]


def retrieval(dataset, name, servers, start, count, randomness=None):
    """One retrieval by the named scheme, with each answer cut into two responses."""
    scheme = choose_scheme(name, servers, dataset.manifest.geometry, count)
    randomness = randomness or random_rows(name, servers)
    (query_set,) = scheme.query_sets(start, Scripted(randomness))
    head = wire.encode_dataset_id(dataset.manifest.id)
    exchanges = []
    for query in query_set.queries:
        answer = reference.answer(query, dataset.data).tobytes()
        later_field = "7801"  # field 15, which a client must skip
        cut = [response((0, 0, answer[:1])) + later_field, response((0, 1, answer[1:]))]
        exchanges.append(
            {
                "digits": query.digits.tobytes().hex(),
                "request": (head + wire.encode_query(query, 5)).hex(),
                "answer": answer.hex(),
                "responses": cut if len(answer) > 1 else [response((0, 0, answer))],
            }
        )
    return {
        "name": f"{name}, {servers} servers, {count} from {start}",
        "scheme": name,
        "start": start,
        "count": count,
        "randomness": randomness,
        "servers": exchanges,
        "result": DATA[5 * start :][: 5 * count].hex(),
    }


def batch(dataset, servers, starts, count):
    """One batch as buckets. Any matching is right, so a client need not arrive at this one."""
    scheme = choose_scheme("compact", servers, dataset.manifest.geometry, count)
    planned = Bucketed(scheme, len(starts))
    randomness = seeded(servers)
    placement = planned.place(starts, randomness)
    by_table = [query_set.queries for query_set in planned.query_sets(placement, randomness)]
    by_server = zip(*by_table, strict=True)
    head = wire.encode_dataset_id(dataset.manifest.id)
    return {
        "name": f"{servers} servers, {count} from each of {starts}",
        "starts": starts,
        "count": count,
        "buckets": planned.buckets,
        "seeds": [str(seed) for seed in placement.seeds],
        "homes": [
            [reference.bucket(s, planned.buckets, m) for m in range(5)] for s in placement.seeds
        ],
        "rows": placement.rows.tolist(),
        "servers": [
            {
                "request": (head + b"".join(wire.encode_query(q, 5) for q in queries)).hex(),
                "answers": [reference.answer(q, dataset.data).tobytes().hex() for q in queries],
            }
            for queries in by_server
        ],
        "results": [DATA[5 * start :][: 5 * count].hex() for start in starts],
    }


def bad_answers(example, last):
    """Responses that a client must refuse, made by spoiling those of two retrievals.

    `example` has subpacket padding, and the block of `last` ends in the short last message.
    """
    good = bytes.fromhex(example["servers"][0]["answer"])

    def flipped(case, server, position):
        answer = bytearray.fromhex(case["servers"][server]["answer"])
        answer[position] ^= 1
        return case, server, "verification", [response((0, 0, bytes(answer)))]

    def broken(*responses):
        return example, 0, "protocol", list(responses)

    cases = {
        "wrong byte": flipped(example, 1, 0),
        "subpacket padding not zero": flipped(example, 0, 2),
        "wrong byte in the last message's padding": flipped(last, 0, 4),
        "no response": broken(),
        "response with no piece": broken("", response((0, 0, good))),
        "empty piece": broken(response((0, 0, b""), (0, 0, good))),
        "too short": broken(response((0, 0, good[:-1]))),
        "too long": broken(response((0, 0, good + b"\0"))),
        "gap": broken(response((0, 0, good[:2]), (0, 3, good[2:]))),
        "overlap": broken(response((0, 0, good[:2]), (0, 1, good[2:]))),
        "wrong query number": broken(response((1, 0, good))),
        "piece after the end": broken(response((0, 0, good)), response((1, 0, good))),
    }
    return [
        {"failure": key, "retrieval": case["name"], "server": n, "error": error, "responses": sent}
        for key, (case, n, error, sent) in cases.items()
    ]


def bad_manifests(stored):
    changes = {
        "unknown format": {"format": 2},
        "size is not an integer": {"data_bytes": "23"},
        "no data": {"data_bytes": 0},
        "message size above 64 MiB": {"message_bytes": (64 << 20) + 1},
        "more than 2^24 messages": {"data_bytes": (5 << 24) + 1},
        "index above 1 GiB": {"index_bytes": (1 << 30) + 1},
        "digest is not a SHA-256": {"digests_sha256": "ab"},
    }
    texts = {key: json.dumps(json.loads(stored) | change) for key, change in changes.items()}
    texts["not an object"] = "[]"
    return [{"failure": key, "manifest": text.encode().hex()} for key, text in texts.items()]


def bad_indexes():
    cases = {
        "ends inside an entry": encode_index([(b"a", 23)]) + bytes(9),
        "ends inside a name": encode_index([(b"abc", 23)])[:-1],
        "names not ascending": encode_index([(b"b", 20), (b"a", 3)]),
        "a name twice": encode_index([(b"a", 20), (b"a", 3)]),
        "sizes too small": encode_index([(b"a", 22)]),
        "sizes that wrap around 64 bits": encode_index([(b"a", 2**64 - 1), (b"b", 24)]),
    }
    for name in b"", b"/a", b"a/", b"a//b", b"a/./b", b"../a", b"a\0":
        cases[f"the name {name!r}"] = encode_index([(name, 23)])
    return [{"failure": key, "index": index.hex()} for key, index in cases.items()]


def description(manifests, **changes):
    fields = {"instance_id": b"1", "limits": {"max_queries": 1, "max_request_bytes": 1 << 20}}
    datasets = [{"manifest": stored} for stored in manifests]
    return pb.DescribeResponse(datasets=datasets, **fields | changes).SerializeToString().hex()


def bad_descriptions(stored):
    cases = {
        "no dataset": description([]),
        "one invalid manifest among valid ones": description([stored, b"{}"]),
        "no instance id": description([stored], instance_id=b""),
        "no limits": description([stored], limits=None),
        "no queries allowed": description([stored], limits={"max_request_bytes": 1 << 20}),
        "requests below 1 MiB": description(
            [stored], limits={"max_queries": 1, "max_request_bytes": 9}
        ),
    }
    return [{"failure": key, "description": each} for key, each in cases.items()]


def choices(stored):
    """Which version a client must choose. A letter is a version, and a word one server's list."""
    versions = {letter: stored + b" " * n for n, letter in enumerate("abc")}
    ids = {letter: sha256(content).hexdigest() for letter, content in versions.items()}
    cases = {
        "one server is ahead": ("ba a", None, "a"),
        "the least sum of positions": ("cab bca", None, "c"),
        "a tie goes by the first server": ("ba ab", None, "b"),
        "a majority does not count": ("a a b", None, None),
        "an older one is pinned": ("ba ba", "a", "a"),
        "nobody has the pinned one": ("a a", "b", None),
    }
    return [
        {
            "name": name,
            "descriptions": [
                description([versions[letter] for letter in word], instance_id=bytes([n]))
                for n, word in enumerate(lists.split())
            ],
            "pinned": ids.get(pinned),
            "result": ids.get(result),
        }
        for name, (lists, pinned, result) in cases.items()
    ]


def byte_range(geometry, offset, length):
    span = geometry.byte_range(offset, length)
    block = {"start": span.start, "count": span.block_length}
    return {"offset": offset, "length": length, **block, "result": DATA[offset:][:length].hex()}


def build():
    with TemporaryDirectory() as name:
        pack(write_folder(Path(name, "in"), FILES), Path(name, "out"), 5)
        dataset = open_dataset(Path(name, "out"))
    manifest = dataset.manifest
    example = retrieval(dataset, "compact", 3, 1, 2, [[1, 0, 2, 1, 0]])
    last = retrieval(dataset, "compact", 2, 4, 1)
    others = [(2, 0, 5), (2, 1, 3), (4, 3, 2), (5, 2, 1), (9, 0, 4), (16, 2, 3)]
    ranges = [(0, 0), (0, 1), (0, 2), (4, 2), (5, 6), (5, 7), (21, 9), (23, 1), (99, 7), (3, 99)]
    refused = [(key, manifest.id, each, "INVALID_ARGUMENT") for key, each in BAD_QUERIES.items()]
    refused.append(("unknown dataset", "00" * 32, [selection(1, 1, "00")], "NOT_FOUND"))
    vectors = {
        "dataset": {
            "id": manifest.id,
            "manifest": manifest.stored.hex(),
            "messages": dataset.data.tobytes().hex(),
            **{name: table.hex() for name, table in dataset.tables.items()},
            "files": [vars(file) for file in dataset.index()],
        },
        "products": [product(dataset, *item) for item in PRODUCTS.items()],
        "ranges": [byte_range(manifest.geometry, *each) for each in ranges],
        "retrievals": [
            example,
            last,
            *(retrieval(dataset, "compact", *each) for each in others),
            retrieval(dataset, "shares", 3, 1, 2),
        ],
        "batches": [batch(dataset, 2, [4, 0], 1), batch(dataset, 3, [1, 3, 1], 2)],
        "keys": [page_vectors.keys(*each) for each in [(5, 1, 2), (128, 127, 1), (700, 100, 300)]],
        "paged": page_vectors.paged(),
        "proofs": proof_vectors.build(),
        "bad_manifests": bad_manifests(manifest.stored),
        "bad_indexes": bad_indexes(),
        "bad_descriptions": bad_descriptions(manifest.stored),
        "choices": choices(manifest.stored),
        "bad_queries": [
            {"failure": key, "request": request(dataset_id, queries), "status": status}
            for key, dataset_id, queries, status in refused
        ],
        "bad_answers": bad_answers(example, last),
        "regions": region_vectors.build(),
        "records": record_vectors.build(),
    }
    return json.dumps(vectors, indent=1) + "\n"


if __name__ == "__main__":
    print(build(), end="")
