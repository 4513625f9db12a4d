"""The vectors for tables of records, from a slow writer that shares no code with the product."""

import struct
from hashlib import sha256
from itertools import count

MESSAGE_BYTES = 256
PAYLOAD_BYTES = MESSAGE_BYTES - 2
NO_RECORD = 0xFFFF
SALT = bytes(range(32))
HEADER = {
    "magic": b"pcbr-kv\0",
    "version": 1,
    "flags": 0,
    "message_bytes": MESSAGE_BYTES,
    "homes": 4,
    "count": 2,
    "records": 0,
    "salt": SALT,
}


def encode_header(**changes):
    return struct.pack("<8sHHIIIQ32s", *(HEADER | changes).values())


def place(key, homes, flags=0):
    """A key's home and tag."""
    if flags & 1:
        key = key.lower()
    digest = sha256(SALT + key).digest()
    home = int.from_bytes(digest[:4], "big") * homes >> 32
    return home, digest[16:]


def leb128(number):
    if number < 128:
        return bytes([number])
    return bytes([128 + number % 128]) + leb128(number // 128)


def encode_record(tag, value):
    return leb128(len(value) + 1) + tag + value


def encode_messages(stream, offsets):
    """One message for each offset, with the stream cut into their payloads."""
    messages = b""
    for number, offset in enumerate(offsets):
        payload = stream[number * PAYLOAD_BYTES :][:PAYLOAD_BYTES]
        messages += struct.pack("<H", offset) + payload.ljust(PAYLOAD_BYTES, b"\0")
    return messages


def write_table(values, homes, flags=0):
    """The bytes of a table, and its block length."""
    records = sorted((*place(key, homes, flags), value) for key, value in values.items())
    stream = b""
    first_offsets = {}
    block_length = 1
    for home, tag, value in records:
        stream = stream.ljust(home * PAYLOAD_BYTES, b"\0")
        message, offset = divmod(len(stream), PAYLOAD_BYTES)
        first_offsets.setdefault(message, offset)
        stream += encode_record(tag, value)
        last_message = (len(stream) - 1) // PAYLOAD_BYTES
        block_length = max(block_length, last_message - home + 1)

    offsets = [first_offsets.get(number, NO_RECORD) for number in range(homes + block_length - 1)]
    header = encode_header(flags=flags, homes=homes, count=block_length, records=len(values))
    return header.ljust(MESSAGE_BYTES, b"\0") + encode_messages(stream, offsets), block_length


def table_case(name, values, homes, flags, other_keys):
    """A table with a look-up of each of its keys, of `other_keys`, and of one absent key a home."""
    table, block_length = write_table(values, homes, flags)
    by_place = {place(key, homes, flags): value.hex() for key, value in values.items()}
    keys = [*values, *other_keys]
    for home in range(homes):
        candidates = (b"absent %d" % number for number in count())
        keys.append(next(key for key in candidates if place(key, homes, flags)[0] == home))

    look_ups = []
    for key in keys:
        home, tag = place(key, homes, flags)
        value = by_place.get((home, tag))
        look_ups.append({"key": key.hex(), "home": home, "tag": tag.hex(), "value": value})
    return {
        "name": name,
        "messages": table.hex(),
        "message_bytes": MESSAGE_BYTES,
        "ignore_case": bool(flags),
        "homes": homes,
        "count": block_length,
        "records": len(values),
        "salt": SALT.hex(),
        "look_ups": look_ups,
    }


def tables():
    exact = {b"key %d" % number: b"value %d" % number for number in range(12)}
    exact[b"empty"] = b""
    exact[b"runs on"] = bytes(range(256)) * 2
    exact["caf\u00e9".encode()] = b"accent"
    exact[b"\0\xff"] = b"\0not text\0"
    near_misses = [b"KEY 1", b"key 1 ", "cafe\u0301".encode()]

    folded = {b"Az09": b"letters", b"@[": b"beside the letters", "\u00c9".encode(): b"not ASCII"}
    respelt = [b"az09", b"AZ09", b"`[", b"@{", "\u00e9".encode()]
    return [
        table_case("exact keys", exact, 6, 0, near_misses),
        table_case("folded keys", folded, 2, 1, respelt),
    ]


TAG = b"the wanted tag.."
OTHER_TAG = b"the wanted tag.!"
WANTED = encode_record(TAG, b"found")


def block_case(stream, offsets):
    block = encode_messages(stream, offsets)
    return {"message_bytes": MESSAGE_BYTES, "block": block.hex(), "tag": TAG.hex()}


def filler(record_bytes):
    """Another key's record of that size, which is large enough for a length of two bytes."""
    return encode_record(OTHER_TAG, b"x" * (record_bytes - 18))


def blocks():
    all_but_one = filler(PAYLOAD_BYTES - 1 - len(WANTED))
    long_value = b"v" * 200
    cases = {
        "no record begins": (WANTED, [NO_RECORD], None),
        "after the end of an earlier record": (b"\xff" * 300 + WANTED, [NO_RECORD, 46], b"found"),
        "after padding": (filler(200).ljust(PAYLOAD_BYTES, b"\0") + WANTED, [0, 0], b"found"),
        "after a full message": (filler(PAYLOAD_BYTES) + WANTED, [0, 0], b"found"),
        "the tag runs on": (filler(245) + WANTED, [0, NO_RECORD], b"found"),
        "the length runs on": (
            filler(PAYLOAD_BYTES - 1) + encode_record(TAG, long_value),
            [0, NO_RECORD],
            long_value,
        ),
        "ends with the block": (filler(PAYLOAD_BYTES - len(WANTED)) + WANTED, [0], b"found"),
        "a later record is cut off": (WANTED + filler(400), [0], b"found"),
        "a later length is cut off": (WANTED + all_but_one + filler(400), [0], b"found"),
        "a later value of 1 MiB": (WANTED + leb128(2**20 + 1) + OTHER_TAG, [0], b"found"),
        "the tag within a value": (encode_record(OTHER_TAG, WANTED), [0], None),
    }
    return [
        {"name": name, **block_case(stream, offsets), "value": value and value.hex()}
        for name, (stream, offsets, value) in cases.items()
    ]


def bad_blocks():
    """Each fault lies after the wanted record, so a client that stops at a hit misses it."""
    cases = {
        "offset beyond the payload": (WANTED, [0, PAYLOAD_BYTES]),
        "length of four bytes": (WANTED + b"\x81\x80\x80\x01", [0]),
        "length of zero in two bytes": (WANTED + b"\x80\x00" + OTHER_TAG, [0]),
        "value above 1 MiB": (WANTED + leb128(2**20 + 2) + OTHER_TAG, [0]),
        "the tag twice": (WANTED + WANTED, [0]),
    }
    return [{"failure": failure, **block_case(*case)} for failure, case in cases.items()]


def bad_headers():
    def case(error="dataset", dataset=None, **changes):
        fields = HEADER | changes
        sizes = {
            "message_bytes": fields["message_bytes"],
            "data_bytes": (fields["homes"] + fields["count"]) * fields["message_bytes"],
        }
        return {
            "header": encode_header(**changes).hex(),
            **sizes,
            **(dataset or {}),
            "error": error,
        }

    whole_dataset = {"message_bytes": MESSAGE_BYTES, "data_bytes": 6 * MESSAGE_BYTES}
    cases = {
        "no magic": case("no table", magic=b"pcbr-kv1"),
        "a later version": case("upgrade", version=2),
        "an unknown flag": case("upgrade", flags=3),
        "not the dataset's message size": case(dataset={"message_bytes": 512}),
        "messages below 256 bytes": case(message_bytes=255),
        "messages above 65,536 bytes": case(message_bytes=65_537),
        "message size of zero": case(message_bytes=0, dataset=whole_dataset),
        "no homes": case(homes=0),
        "block length of zero": case(count=0),
        "block above 16 MiB": case(count=65_537),
        "a message missing": case(dataset={"data_bytes": 5 * MESSAGE_BYTES}),
        "a message too many": case(dataset={"data_bytes": 7 * MESSAGE_BYTES}),
        "a short last message": case(dataset={"data_bytes": 6 * MESSAGE_BYTES - 1}),
        "H + D wraps around 32 bits": case(homes=2**32 - 1, count=7, dataset={"data_bytes": 1536}),
    }
    return [{"failure": failure, **fields} for failure, fields in cases.items()]


def build():
    return {
        "tables": tables(),
        "blocks": blocks(),
        "bad_headers": bad_headers(),
        "bad_blocks": bad_blocks(),
    }
