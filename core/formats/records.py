"""The layout of a table of keys and values, whose every look-up is one block. No I/O.

Message 0 is a header. A key's salted hash gives its home message and its tag. Records lie in the
order of their homes, each at the start of its home or right after the record before it. The header
says how far any record reaches from its home, and that is the length of every look-up's block.
docs/protocol.md has the exact bytes.
"""

import struct
from dataclasses import dataclass, field
from hashlib import sha256
from typing import NamedTuple

from pcbr.core.errors import DatasetError, MalformedTableError, UsageError
from pcbr.core.geometry import Geometry

FILE_NAME = "records"
MAX_KEY_BYTES = 65_535
MAX_VALUE_BYTES = 1 << 20
MAX_BLOCK_BYTES = 16 << 20
MIN_MESSAGE_BYTES = 256
MAX_MESSAGE_BYTES = 65_536
TAG_BYTES = 16
OFFSET_BYTES = 2  # at the start of each message: where its first record begins
NO_RECORD = 0xFFFF  # the offset of a message in which no record begins

_MAGIC = b"pcbr-kv\0"
_VERSION = 1
_IGNORE_CASE = 1  # the only flag
_HEADER = struct.Struct("<8sHHIIIQ32s")
_MAX_LENGTH_BYTES = 3
_SHORTEST_RECORD = b"\1" + bytes(TAG_BYTES)


class Place(NamedTuple):
    """Where a key's record would lie. Both parts are secret."""

    start: int  # the first message of the block
    tag: bytes

    def __repr__(self) -> str:
        return "Place(...)"


@dataclass(frozen=True)
class Header:
    """Message 0 of a table, which has all that a client needs to locate a key."""

    message_bytes: int
    home_messages: int
    block_length: int
    record_count: int
    salt: bytes = field(repr=False)
    ignore_case: bool

    def encode(self) -> bytes:
        """The whole of message 0."""
        flags = _IGNORE_CASE if self.ignore_case else 0
        sizes = self.message_bytes, self.home_messages, self.block_length, self.record_count
        head = _HEADER.pack(_MAGIC, _VERSION, flags, *sizes, self.salt)
        return head.ljust(self.message_bytes, b"\0")

    @classmethod
    def parse(cls, message: bytes, geometry: Geometry) -> "Header":
        """Read message 0, and check it against the dataset's sizes.

        Every key's block then lies within the dataset, so no look-up can fail because of its key.
        """
        if len(message) < _HEADER.size or not message.startswith(_MAGIC):
            raise UsageError(
                "this dataset holds files, and is no table of records; read it with `pcbr get`, "
                "or make a table with `pcbr pack --records`"
            )
        _, version, flags, *sizes, salt = _HEADER.unpack_from(message)
        if version != _VERSION or flags & ~_IGNORE_CASE:
            raise DatasetError("this table was packed by a newer pcbr; upgrade pcbr to read it")
        message_bytes, home_messages, block_length, record_count = sizes
        is_within_limits = (
            MIN_MESSAGE_BYTES <= message_bytes <= MAX_MESSAGE_BYTES
            and home_messages >= 1
            and 1 <= block_length <= MAX_BLOCK_BYTES // message_bytes
        )
        stated = Geometry((home_messages + block_length) * message_bytes, message_bytes)
        if not is_within_limits or stated != geometry:
            raise _malformed("its header does not fit the dataset")
        ignore_case = bool(flags & _IGNORE_CASE)
        return cls(message_bytes, home_messages, block_length, record_count, salt, ignore_case)

    def locate(self, key: bytes) -> Place:
        """The block to retrieve for a key, and the tag to search it for."""
        if self.ignore_case:
            key = key.lower()  # for bytes, this changes ASCII letters alone
        digest = sha256(self.salt + key).digest()
        hash_32 = int.from_bytes(digest[:4], "big")
        home = (hash_32 * self.home_messages) >> 32
        return Place(1 + home, digest[-TAG_BYTES:])


def find_value(block: bytes, tag: bytes, message_bytes: int, evenly: bool = False) -> bytes | None:
    """The value of the record with that tag in a look-up's block, or None.

    It goes through the whole block even after a hit, since a server can time what follows. With
    `evenly` it then goes through filler, up to as many records as any block of this size can hold.
    """
    payload_bytes = message_bytes - OFFSET_BYTES
    matches: list[bool] = []  # for each record so far, whether it has the tag
    try:
        stream, position = _join_payloads(block, message_bytes)
        values = _values_with(tag, stream, position, payload_bytes, matches)
    finally:
        if evenly:
            filler = _SHORTEST_RECORD * (len(block) // len(_SHORTEST_RECORD) - len(matches))
            _values_with(tag, filler, 0, payload_bytes, matches)
    if len(values) > 1:
        raise _malformed("it holds one key twice")
    return values[0] if values else None


def _values_with(
    tag: bytes, stream: bytes, position: int, payload_bytes: int, matches: list[bool]
) -> list[bytes]:
    """The values of the records with that tag. It notes in `matches` whether each record has it."""
    values = []
    while position < len(stream):
        if stream[position] == 0:  # no more records begin in this message
            position += payload_bytes - position % payload_bytes
            continue
        length, tag_position = _read_length(stream, position)
        value_position = tag_position + TAG_BYTES
        position = value_position + length
        is_match = stream[tag_position:value_position] == tag
        matches.append(is_match)
        if position > len(stream):
            if is_match:
                raise _malformed("a record reaches beyond its block")
            break  # the record belongs to a later home
        value = stream[value_position:position]  # copied even if it is not the wanted one
        if is_match:
            values.append(value)
    return values


def _join_payloads(block: bytes, message_bytes: int) -> tuple[bytes, int]:
    """The block without its offsets, and where its first record begins, or else its end."""
    payload_bytes = message_bytes - OFFSET_BYTES
    payloads = []
    first_records = []
    for number, position in enumerate(range(0, len(block), message_bytes)):
        offset = int.from_bytes(block[position : position + OFFSET_BYTES], "little")
        if offset != NO_RECORD:
            if offset >= payload_bytes:
                raise _malformed("a record begins outside its message")
            first_records.append(number * payload_bytes + offset)
        payloads.append(block[position + OFFSET_BYTES : position + message_bytes])
    stream = b"".join(payloads)
    return stream, min(first_records, default=len(stream))


def _read_length(stream: bytes, position: int) -> tuple[int, int]:
    """A value's length, and the position after it. It is stored in LEB128, plus one."""
    stored = 0
    for count, byte in enumerate(stream[position : position + _MAX_LENGTH_BYTES]):
        stored |= (byte & 0x7F) << (7 * count)
        if byte < 0x80:
            if not 1 <= stored <= MAX_VALUE_BYTES + 1:
                raise _malformed("a value's length is out of range")
            return stored - 1, position + count + 1
    if position + _MAX_LENGTH_BYTES <= len(stream):
        raise _malformed("a value's length takes too many bytes")
    return 0, len(stream)  # the block ends within the length, so the record is a later home's


def _malformed(problem: str) -> MalformedTableError:
    return MalformedTableError(f"the table is not valid: {problem}; tell its publisher")
