"""The vectors for respelt names, the tree of names and one whole read with proofs.

Their dataset is the smallest kind that has every level: more than 2,048 messages give two levels
of proof pages, and more than 64 name pages give a level above the names. Deep folders supply most
of the entries, so that the index stays short.
"""

import random
from hashlib import sha256

import numpy as np

from pcbr.core.formats import directory, spelling, wire
from pcbr.core.formats.index import Index, encode_index
from pcbr.core.formats.manifest import Manifest
from pcbr.core.formats.summary import derive
from pcbr.core.formats.tree import MESSAGES, NAMES, span_above
from pcbr.core.geometry import Geometry
from pcbr.core.schemes.selection import Compact
from support.schemes import reference
from support.schemes.in_memory import seeded

SERVERS = 2
MESSAGE_BYTES = 1
TYPED_NAME = "33/re\u0301sum\u00e9\t"  # its three spellings all differ
STORED_NAME = "33/re\u0301sume\u0301\t"  # its content lies across a boundary at both proof levels
ODD_NAMES = [
    "\u2126",  # its NFC is an omega, whose NFD is not this name
    "A\u030a",  # this and the next have one NFC
    "\u212b",
    "e\u0301",  # its NFC is the next file's own name
    "\u00e9",
    "tab\t",
    "\\x41\t",  # unescaping its printed form changes the first four characters too
    "\U0001fae8",  # unassigned in Unicode 14
]


def files():
    """The content of each file by name, in the order of the index."""
    generator = random.Random(0)
    contents = {STORED_NAME: b"read by its NFC"}
    for number in range(70):
        contents[f"{number:02}/{'d/' * 21}f"] = generator.randbytes(30)
    for name in ODD_NAMES:
        contents[name] = b"odd"
    return dict(sorted((name.encode(), content) for name, content in contents.items()))


class Dataset:
    """The dataset of these vectors, with all that a server derives from it."""

    def __init__(self):
        contents = files()
        self.data = b"".join(contents.values())
        self.stored_index = encode_index([(name, len(data)) for name, data in contents.items()])
        self.index = Index(self.stored_index, len(self.data))

        messages = np.frombuffer(self.data, np.uint8).reshape(-1, MESSAGE_BYTES)
        digests = b"".join(sha256(message).digest() for message in messages)
        geometry = Geometry(len(self.data), MESSAGE_BYTES)
        self.manifest = Manifest.create(geometry, sha256(digests).hexdigest(), self.stored_index)

        derived = derive(self.manifest, digests, self.index)
        self.summary = derived.summary
        self.arrays = {MESSAGES: messages} | derived.arrays

    def name_page_number(self, name):
        key = sha256(name).digest()
        return int(directory.page_of(key, self.manifest.id, len(self.arrays[NAMES]))[0])

    def name_page(self, name):
        return self.arrays[NAMES][self.name_page_number(name)].tobytes()


def look_up(dataset, typed):
    """What the product finds for a typed name in the name pages."""
    names = spelling.candidates(typed)
    pages = [dataset.name_page(name) for name in names]
    return spelling.resolve(typed, directory.in_pages(names, pages))


def respelt_entries(dataset):
    """Every entry of kind 3 or 4, with the name that a look-up of it shows."""
    cases = []
    for kind, spellings in spelling.respelt(dataset.index).items():
        for name in sorted(spellings):
            page = np.frombuffer(dataset.name_page(name), directory.ENTRY)
            has_key = page["key"] == np.void(sha256(name).digest())
            (entry,) = page[has_key & (page["kind"] == kind)]
            found = look_up(dataset, name)
            shown_name = None
            if found != spelling.SEVERAL:
                shown_name = found.name.encode().hex()
            cases.append(
                {
                    "spelling": name.hex(),
                    "page": dataset.name_page_number(name),
                    "kind": int(kind),
                    "form": int(entry["form"]),
                    "entry": entry.tobytes().hex(),
                    "shown_name": shown_name,
                }
            )
    return cases


def blocks_with_proofs(tree, spans):
    """Yield each block with its array's number: those wanted, then each level of their proofs."""
    for span in spans:
        yield tree.array, span
    for number, level in enumerate(tree.levels[1:], tree.array + 1):
        spans = [span_above(span, range(level.messages)) for span in spans]
        for span in spans:
            yield number, span


def round_trip(dataset, array, spans, randomness):
    """The `compact` queries for some blocks of an array and for their proofs, with the answers."""
    blocks = []
    requests = [wire.encode_dataset_id(dataset.manifest.id)] * SERVERS
    answers = [[] for _ in range(SERVERS)]
    for number, span in blocks_with_proofs(dataset.summary.trees[array], spans):
        items = dataset.arrays[number]
        scheme = Compact(SERVERS, *items.shape, span.block_length)
        (query_set,) = scheme.query_sets(span.start, randomness)
        drawn = reference.unpack(query_set.queries[0].digits, 1, len(items))
        blocks.append(
            {
                "array": number,
                "start": span.start,
                "count": span.block_length,
                "randomness": "".join(map(str, drawn)),
            }
        )
        for server, query in enumerate(query_set.queries):
            requests[server] += wire.encode_query(query, len(items), number)
            answers[server].append(reference.answer(query, items).tobytes().hex())
    servers = [{"request": requests[n].hex(), "answers": answers[n]} for n in range(SERVERS)]
    return {"blocks": blocks, "servers": servers}


def read_by_name(dataset):
    """Both round trips of a read: the name pages, and then the file."""
    typed = TYPED_NAME.encode()
    randomness = seeded()
    name_pages = dataset.summary.trees[NAMES].base
    page_spans = [
        name_pages.block(dataset.name_page_number(name), 1) for name in spelling.candidates(typed)
    ]
    file = look_up(dataset, typed)
    disguise = dataset.summary.largest_file
    file_span = dataset.manifest.geometry.byte_range(file.offset, file.size, disguise)
    return {
        "name": TYPED_NAME,
        "look_up": round_trip(dataset, NAMES, page_spans, randomness),
        "entry": {"name": file.name, "offset": file.offset, "size": file.size},
        "retrieval": round_trip(dataset, MESSAGES, [file_span], randomness),
        "result": files()[STORED_NAME.encode()].hex(),
    }


def build():
    dataset = Dataset()
    arrays = [
        {
            "array": number,
            "items": len(items),
            "item_bytes": items.shape[1],
            "sha256": sha256(items).hexdigest(),
        }
        for number, items in dataset.arrays.items()
    ]
    return {
        "id": dataset.manifest.id,
        "long_id": dataset.summary.long_id,
        "manifest": dataset.manifest.stored.hex(),
        "messages": dataset.data.hex(),
        "index": dataset.stored_index.hex(),
        "summary": dataset.summary.stored.hex(),
        "arrays": arrays,
        "name_proof_pages": dataset.arrays[NAMES + 1].tobytes().hex(),
        "respelt": respelt_entries(dataset),
        "read": read_by_name(dataset),
    }
