"""The trees, the table of names and the summary."""

import random
from hashlib import sha256

import numpy as np
import pytest
from support.datasets.awkward import FILES

from pcbr.core.formats import directory, spelling
from pcbr.core.formats.index import FolderInfo, Index, encode_index, name_to_bytes
from pcbr.core.formats.manifest import Manifest
from pcbr.core.formats.summary import count_by_power, derive, size_power
from pcbr.core.formats.tree import Tree, span_above
from pcbr.core.geometry import Geometry, Span

ID = "ab" * 32


def index_of(sizes):
    return Index(encode_index(sorted(sizes.items())), sum(sizes.values()))


@pytest.mark.parametrize("messages", [65, 96, 97, 2048, 2049])
def test_the_pages_above_a_block_hold_its_digests_and_ignore_its_start(messages):
    digests = random.Random(0).randbytes(32 * messages)
    tree = Tree(0, Geometry(messages, 1))
    arrays, top = tree.build(digests)
    assert top == b"".join(sha256(page).digest() for page in arrays[len(arrays)])
    for count in 1, 2, 32, 33, 34, messages:
        lengths = set()
        for start in range(messages - count + 1):
            above = span_above(Span(start, count, range(0)), range(tree.levels[1].messages))
            pages = arrays[1][above.start : above.start + above.block_length].tobytes()
            assert pages[above.keep.start : above.keep.stop] == digests[32 * start :][: 32 * count]
            lengths.add(len(pages))
        assert len(lengths) == 1


def test_pages_find_what_the_index_finds():
    names = [
        *map(name_to_bytes, FILES),
        b"\xc3\xa9e\xcc\x81",
        "A\u030a".encode(),
        "\u212b".encode(),
    ]
    index = index_of({name: number for number, name in enumerate(names)})
    table, whole = directory.build(index, ID), spelling.in_index(index)
    typed = [spelt for name in names for spelt in spelling.candidates(name)]
    typed += (
        b"",
        b"docs",
        b"docs/",
        b"docs/deep",
        b"big.bin/",
        b"doc",
        "docs/cafe\u0301.txt".encode(),
    )
    for name in typed:
        keys = spelling.candidates(name)
        homes = directory.page_of(b"".join(sha256(key).digest() for key in keys), ID, len(table))
        paged = spelling.resolve(name, directory.in_pages(keys, [bytes(table[n]) for n in homes]))
        expected = spelling.resolve(name, whole)
        if name == "\u00e9\u00e9".encode():  # a mix of both forms keeps the spelling that was typed
            assert (paged.offset, paged.size) == (expected.offset, expected.size)
        else:
            assert paged == expected and len(keys) == 3
    assert isinstance(spelling.resolve(b"docs/", whole), FolderInfo)
    assert spelling.resolve("\u00c5".encode(), whole) == spelling.SEVERAL


def test_names_chosen_to_collide_do_not_blow_up_the_table():
    def derived(names):
        stored = encode_index((name, 1) for name in sorted(names))
        manifest = Manifest.create(Geometry(len(names), 4096), "00" * 32, stored)
        return manifest.id, derive(manifest, bytes(32), Index(stored, len(names))).arrays[16]

    pool = [b"%d" % number for number in range(60_000)]
    first_id, fair = derived(pool[:900])
    homes = directory.page_of(b"".join(sha256(n).digest() for n in pool), first_id, len(fair))
    crowd = [pool[number] for number in np.flatnonzero(homes == 0)[:900]]
    assert directory.build(index_of(dict.fromkeys(crowd, 1)), first_id).size > 15 * fair.size
    assert derived(crowd)[1].size < 1.5 * fair.size


def test_names_past_the_limit_get_no_table(monkeypatch):
    monkeypatch.setattr(directory, "MAX_ENTRIES", 500)
    assert directory.build(index_of({b"a/" * 400 + b"b": 1}), ID) is not None
    assert directory.build(index_of({b"a/" * 600 + b"b": 1}), ID) is None


def test_size_classes_are_counted_exactly():
    sizes = [0, 1, 2, 3, 4, 5, 1 << 40, (1 << 40) + 1, 1 << 49]
    counts = count_by_power(index_of({b"%d" % n: size for n, size in enumerate(sizes)}))
    assert counts == np.bincount(list(map(size_power, sizes))).tolist()
