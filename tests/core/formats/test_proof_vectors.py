"""The `proofs` vectors, checked by a client and a server written from docs/protocol.md.

This file imports nothing of pcbr, not even its stubs. If it fails, the page and the product differ.
"""

import json
import re
import struct
import unicodedata
from collections import Counter
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import pytest

VECTORS = json.loads((Path(__file__).parents[3] / "proto/vectors.json").read_text())["proofs"]
MANIFEST = json.loads(bytes.fromhex(VECTORS["manifest"]))
DATASET_ID = sha256(bytes.fromhex(VECTORS["manifest"])).digest()
SUMMARY = bytes.fromhex(VECTORS["summary"])
MESSAGE_BYTES = MANIFEST["message_bytes"]
MESSAGE_COUNT = -(-MANIFEST["data_bytes"] // MESSAGE_BYTES)
LARGEST_FILE, NAME_PAGE_COUNT, _ = struct.unpack_from("<QII", SUMMARY, 32)

MESSAGES = 0
NAMES = 16
ENTRY = struct.Struct("<32sQQBB")
NEWER_THAN_UNICODE_14 = "\U0001fae8"  # the only such character in these vectors


class Entry(NamedTuple):
    name: bytes
    offset: int
    size: int
    kind: int
    form: int = 0

    def packed(self):
        return ENTRY.pack(sha256(self.name).digest(), *self[1:])


def cut(content, size):
    return [content[at : at + size] for at in range(0, len(content), size)]


def digests_of(items):
    return b"".join(sha256(item).digest() for item in items)


def normalised(form, name):
    return unicodedata.normalize(form, name.decode()).encode()


def printed(name):
    result = ""
    for character in name.decode():
        if character.isprintable() and character not in NEWER_THAN_UNICODE_14:
            result += character
        else:
            result += "".join(f"\\x{byte:02x}" for byte in character.encode())
    return result.encode()


def respell(kind, name):
    return normalised("NFC", name) if kind == 3 else printed(name)


def undo(kind, spelling):
    if kind == 3:
        return normalised("NFD", spelling)
    return re.sub(rb"\\x([0-9a-f]{2})", lambda match: bytes.fromhex(match[1].decode()), spelling)


def page_of(name):
    z = int.from_bytes(DATASET_ID[:8], "little")
    for word in struct.unpack("<4Q", sha256(name).digest()):
        z ^= word
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        z ^= z >> 31
    return (z >> 32) * NAME_PAGE_COUNT >> 32


def file_entries():
    index = bytes.fromhex(VECTORS["index"])
    entries = []
    offset = 0
    while index:
        size, name_length = struct.unpack_from("<QH", index)
        entries.append(Entry(index[10 : 10 + name_length], offset, size, kind=1))
        offset += size
        index = index[10 + name_length :]
    return entries


def folder_entries(files):
    offsets = {}
    sizes = Counter()
    for file in files:
        parts = file.name.split(b"/")
        for depth in range(len(parts)):
            folder = b"/".join(parts[:depth])
            offsets.setdefault(folder, file.offset)
            sizes[folder] += file.size
    return [Entry(name, offsets[name], sizes[name], kind=2) for name in sorted(offsets)]


def respelt_entries(files, kind):
    spellings = {
        respell(kind, file.name) for file in files if respell(kind, file.name) != file.name
    }
    entries = []
    for spelling in sorted(spellings):
        owners = [file for file in files if spelling in (file.name, respell(kind, file.name))]
        if len(owners) > 1:
            entries.append(Entry(spelling, 0, 0, kind, form=2))
        else:
            (file,) = owners
            form = int(undo(kind, spelling) == file.name)
            entries.append(Entry(spelling, file.offset, file.size, kind, form))
    return entries


def name_pages():
    files = file_entries()
    entries = files + folder_entries(files) + respelt_entries(files, 3) + respelt_entries(files, 4)
    pages = [b""] * -(-len(entries) // 24)
    for entry in entries:
        pages[page_of(entry.name)] += entry.packed()
    page_bytes = max(map(len, pages))
    return [page.ljust(page_bytes, b"\0") for page in pages]


def tree(number, items):
    """The arrays of a tree by number, and its top."""
    arrays = {number: items}
    while len(items) > 64:
        number += 1
        items = [page.ljust(1024, b"\0") for page in cut(digests_of(items), 1024)]
        arrays[number] = items
    return arrays, digests_of(items)


def test_a_server_derives_both_trees_and_the_summary():
    messages = cut(bytes.fromhex(VECTORS["messages"]), MESSAGE_BYTES)
    assert sha256(digests_of(messages)).hexdigest() == MANIFEST["digests_sha256"]
    message_arrays, message_top = tree(MESSAGES, messages)
    name_arrays, name_top = tree(NAMES, name_pages())
    arrays = message_arrays | name_arrays
    assert list(arrays) == [each["array"] for each in VECTORS["arrays"]] == [0, 1, 2, 16, 17]
    for expected in VECTORS["arrays"]:
        items = arrays[expected["array"]]
        assert (len(items), len(items[0])) == (expected["items"], expected["item_bytes"])
        assert sha256(b"".join(items)).hexdigest() == expected["sha256"]
    assert b"".join(arrays[17]).hex() == VECTORS["name_proof_pages"]

    sizes = [file.size for file in file_entries()]
    classes = Counter(max(size - 1, 0).bit_length() for size in sizes)
    summary = DATASET_ID + struct.pack(
        "<QII", max(sizes), len(arrays[16]), len(arrays[16][0]) // 50
    )
    for size_class in range(max(classes) + 1):
        summary += struct.pack("<I", classes[size_class])
    assert summary + message_top + name_top == SUMMARY
    assert VECTORS["long_id"] == f"{DATASET_ID.hex()}-{sha256(SUMMARY).hexdigest()}"


def find(typed, pages):
    """The entry for a typed name, under the name to show, from the pages of its three spellings."""
    spellings = [typed, respell(3, typed), respell(4, typed)]
    for name, page, kinds in zip(spellings, pages, [(1, 2), (3, 1), (4, 1)], strict=True):
        for wanted_kind in kinds:
            for key, offset, size, kind, form in ENTRY.iter_unpack(page):
                if key == sha256(name).digest() and kind == wanted_kind:
                    shown_name = undo(kind, name) if form == 1 else name
                    return Entry(shown_name, offset, size, kind, form)
    return None


def test_respelt_names_have_those_entries_and_show_those_names():
    files = file_entries()
    entries = respelt_entries(files, 3) + respelt_entries(files, 4)
    assert {entry.form for entry in entries} == {0, 1, 2}
    pages = name_pages()
    for entry, case in zip(entries, VECTORS["respelt"], strict=True):
        assert entry.name.hex() == case["spelling"]
        assert entry.packed().hex() == case["entry"]
        assert (page_of(entry.name), entry.kind, entry.form) == (
            case["page"],
            case["kind"],
            case["form"],
        )
        spellings = [entry.name, respell(3, entry.name), respell(4, entry.name)]
        found = find(entry.name, [pages[page_of(name)] for name in spellings])
        assert case["shown_name"] == (None if found.form == 2 else found.name.hex())


def varint(number):
    if number < 128:
        return bytes([number])
    return bytes([number % 128 + 128]) + varint(number // 128)


def field(number, value):
    """One field of a protobuf message. A number that is zero is left out."""
    if isinstance(value, bytes):
        return varint(number << 3 | 2) + varint(len(value)) + value
    if value == 0:
        return b""
    return varint(number << 3) + varint(value)


class Block(NamedTuple):
    array: int
    start: int
    count: int


def level_sizes(item_count):
    """How many items each array of a tree has, from the lowest up."""
    sizes = [item_count]
    while sizes[-1] > 64:
        sizes.append(-(-sizes[-1] // 32))
    return sizes


def tops():
    content = SUMMARY[48 + 4 * ((LARGEST_FILE - 1).bit_length() + 1) :]
    message_top_bytes = 32 * level_sizes(MESSAGE_COUNT)[-1]
    return {MESSAGES: content[:message_top_bytes], NAMES: content[message_top_bytes:]}


def path_above(block, item_count):
    """The block, and then its proof pages at each level."""
    path = [block]
    for page_count in level_sizes(item_count)[1:]:
        below = path[-1]
        pages = min(page_count, (below.count + 30) // 32 + 1)
        path.append(Block(below.array + 1, min(below.start // 32, page_count - pages), pages))
    return path


def compact_query(block, randomness, server):
    """The serialized query for one of two servers."""
    bits = int(randomness[::-1], 2)
    if server == 1:
        bits ^= ((1 << block.count) - 1) << block.start
    digits = bits.to_bytes(-(-len(randomness) // 8), "little")
    selection = field(1, block.count) + field(2, digits)
    return field(1, 1) + field(3, selection) + field(6, block.array)


def decode(block, answers):
    """A block's items. With two servers, each is the XOR of its row in both answers."""
    total = bytes(a ^ b for a, b in zip(*answers, strict=True))
    rows = cut(total, len(total) // block.count)
    return [rows[m % block.count] for m in range(block.start, block.start + block.count)]


def retrieve(case, wanted, item_count):
    """Make the requests of a round trip. Return the wanted blocks, or None if any check fails."""
    paths = [path_above(block, item_count) for block in wanted]
    blocks = [block for level in zip(*paths, strict=True) for block in level]
    assert blocks == [Block(each["array"], each["start"], each["count"]) for each in case["blocks"]]

    for number, server in enumerate(case["servers"]):
        request = field(1, DATASET_ID)
        for block, given in zip(blocks, case["blocks"], strict=True):
            request += field(2, compact_query(block, given["randomness"], number))
        assert request.hex() == server["request"]

    decoded = []
    for position, block in enumerate(blocks):
        answers = [bytes.fromhex(server["answers"][position]) for server in case["servers"]]
        decoded.append(decode(block, answers))

    passed = True
    for number, path in enumerate(paths):
        known_digests = tops()[path[0].array]
        first_known = 0
        levels = list(zip(path, decoded[number :: len(paths)], strict=True))
        for block, items in reversed(levels):
            expected = known_digests[32 * (block.start - first_known) :][: 32 * block.count]
            passed &= digests_of(items) == expected
            known_digests = b"".join(items)
            first_known = 32 * block.start
    if not passed:
        return None
    return [b"".join(items) for items in decoded[: len(wanted)]]


def read_by_name(read):
    """The entry and the content of the vector's file, or None if any check fails."""
    typed = read["name"].encode()
    spellings = [typed, respell(3, typed), respell(4, typed)]
    wanted_pages = [Block(NAMES, page_of(name), 1) for name in spellings]
    pages = retrieve(read["look_up"], wanted_pages, NAME_PAGE_COUNT)
    if pages is None:
        return None
    entry = find(typed, pages)

    count = max(1, min(MESSAGE_COUNT, (LARGEST_FILE + MESSAGE_BYTES - 2) // MESSAGE_BYTES + 1))
    start = min(entry.offset // MESSAGE_BYTES, MESSAGE_COUNT - count)
    blocks = retrieve(read["retrieval"], [Block(MESSAGES, start, count)], MESSAGE_COUNT)
    if blocks is None:
        return None
    return entry, blocks[0][entry.offset - start * MESSAGE_BYTES :][: entry.size]


def test_a_client_reads_a_respelt_name_with_proofs():
    read = VECTORS["read"]
    entry, content = read_by_name(read)
    assert read["entry"] == {
        "name": entry.name.decode(),
        "offset": entry.offset,
        "size": entry.size,
    }
    assert read["entry"]["name"] != read["name"]
    assert content.hex() == read["result"]


@pytest.mark.parametrize(
    ("round_trip", "query"),
    [*(("look_up", query) for query in range(6)), *(("retrieval", query) for query in range(3))],
)
def test_a_wrong_bit_in_any_answer_fails_the_read(round_trip, query):
    read = json.loads(json.dumps(VECTORS["read"]))
    answers = read[round_trip]["servers"][0]["answers"]
    damaged = bytearray.fromhex(answers[query])
    damaged[-1] ^= 1
    answers[query] = damaged.hex()
    assert read_by_name(read) is None
