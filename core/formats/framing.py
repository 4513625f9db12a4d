"""Protobuf's outer framing, for the two jobs that its library does at too high a price.

It copies a `bytes` field three times on the way out and twice on the way in, which doubles the
cost of a large answer. And it builds every element of a repeated field before one can count them.
"""

from collections.abc import Iterator

from pcbr.core.errors import MalformedError

# Protobuf's wire types, which are the low three bits of a field's tag.
_VARINT = 0
_DELIMITED = 2
_FIXED_BYTES = {1: 8, 5: 4, 3: 0, 4: 0}  # 3 and 4 open and close a group

# A varint holds seven bits in each byte, lowest first. The top bit says that more bytes follow.
_LOW_BITS = 0x7F
_MORE = 0x80
_MAX_VARINT_BYTES = 10


def field_head(number: int, length: int) -> bytes:
    """Encode the tag and length that precede a `bytes` or message field numbered below 16."""
    head = [(number << 3) | _DELIMITED]
    while length > _LOW_BITS:
        head.append((length & _LOW_BITS) | _MORE)
        length >>= 7
    head.append(length)
    return bytes(head)


def fields(message: memoryview, name: str) -> Iterator[tuple[int, int | memoryview | None]]:
    """Yield each field's number and value: an integer, a view of bytes, or None for a fixed width.

    `name` is the message's type, for the text of errors.
    """
    position = 0

    def read_varint() -> int:
        nonlocal position
        value = 0
        for count, byte in enumerate(message[position : position + _MAX_VARINT_BYTES]):
            value |= (byte & _LOW_BITS) << (7 * count)
            if byte < _MORE:
                position += count + 1
                return value
        raise _not_a(name)

    def read_bytes(length: int) -> memoryview:
        nonlocal position
        position += length
        if position > len(message):
            raise _not_a(name)
        return message[position - length : position]

    while position < len(message):
        number, wire_type = divmod(read_varint(), 8)
        if wire_type == _VARINT:
            yield number, read_varint()
        elif wire_type == _DELIMITED:
            yield number, read_bytes(read_varint())
        elif wire_type in _FIXED_BYTES:
            read_bytes(_FIXED_BYTES[wire_type])
            yield number, None
        else:
            raise _not_a(name)


def _not_a(name: str) -> MalformedError:
    return MalformedError(f"the bytes are not a {name}")
