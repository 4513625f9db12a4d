"""The vectors for proofs, names and keys. They need a larger dataset than the worked example."""

from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory

from pcbr.core.formats import directory, spelling
from pcbr.core.formats.index import FileInfo
from pcbr.core.formats.tree import MESSAGES, NAMES, span_above
from pcbr.core.schemes.keys import Keys, expand
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack
from support.processes.running import write_folder
from support.schemes.in_memory import seeded

FILES = {f"n/{number}": b"%d" % number for number in range(40)} | {
    "cafe\u0301": b"decomposed",
    "tab\t": b"printed",
    "A\u030a": b"one",
    "\u212b": b"other",
    "empty": b"",
}
TYPED = "n/7", "empty", "n", "n/", "", "caf\u00e9", r"tab\x09", "\u00c5", "absent", "n/7/"


def look_up(derived, dataset_id, typed):
    """What a typed name finds, and in which name pages."""
    table = derived.arrays[NAMES]
    names = spelling.candidates(typed.encode())
    keys = b"".join(sha256(name).digest() for name in names)
    pages = directory.page_of(keys, dataset_id, len(table)).tolist()
    find = directory.in_pages(names, [bytes(table[number]) for number in pages])
    found = spelling.resolve(typed.encode(), find)
    case = {"name": typed, "candidates": [name.hex() for name in names], "pages": pages}
    if found is None:
        return case | {"result": "absent"}
    if found == spelling.SEVERAL:
        return case | {"result": "several"}
    result = "file" if isinstance(found, FileInfo) else "folder"
    return case | {"result": result, "entry": vars(found)}


def bad_summaries(stored):
    def with_bytes(at, content):
        return stored[:at] + content + stored[at + len(content) :]

    cases = {
        "too short": stored[:47],
        "a byte missing": stored[:-1],
        "a byte too many": stored + b"\0",
        "another dataset": with_bytes(0, bytes(32)),
        "largest file above the data": with_bytes(32, b"\xff"),
        "no pages of names": with_bytes(40, bytes(4)),
        "pages of more than 1024 entries": with_bytes(44, (1025).to_bytes(4, "little")),
        "largest file in no class": with_bytes(48 + 4 * 4, bytes(4)),
    }
    return [{"failure": key, "summary": content.hex()} for key, content in cases.items()]


def paged():
    with TemporaryDirectory() as name:
        pack(write_folder(Path(name, "in"), FILES), Path(name, "out"), 1)
        dataset = open_dataset(Path(name, "out"))
    manifest = dataset.manifest
    derived = dataset.derive()
    (level,) = derived.summary.trees[MESSAGES].levels[1:]
    blocks = [manifest.geometry.block(*each) for each in [(0, 1), (31, 2), (93, 2), (10, 34)]]
    aboves = [span_above(block, range(level.messages)) for block in blocks]
    return {
        "id": manifest.id,
        "long_id": derived.summary.long_id,
        "manifest": manifest.stored.hex(),
        "messages": dataset.data.tobytes().hex(),
        **{name: table.hex() for name, table in dataset.tables.items()},
        "summary": derived.summary.stored.hex(),
        "arrays": {str(number): pages.tobytes().hex() for number, pages in derived.arrays.items()},
        "paths": [
            {"start": b.start, "count": b.block_length, "page": a.start, "pages": a.block_length}
            for b, a in zip(blocks, aboves, strict=True)
        ],
        "look_ups": [look_up(derived, manifest.id, typed) for typed in TYPED],
        "bad_summaries": bad_summaries(derived.summary.stored),
    }


def keys(messages, start, count):
    (query_set,) = Keys(2, messages, 1, count).query_sets(start, seeded(messages))
    return {
        "name": f"{count} from {start} of {messages}",
        "messages": messages,
        "start": start,
        "count": count,
        "servers": [
            {
                "start": query.keys[0].hex(),
                "end": query.keys[1].hex(),
                "digits": expand(query, messages).digits.tobytes().hex(),
            }
            for query in query_set.queries
        ],
    }
