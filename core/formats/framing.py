"""Protobuf's outer framing, for the two jobs that its library does at too high a price.

It copies a `bytes` field three times on the way out and twice on the way in, which doubles the
cost of a large answer. And it builds every element of a repeated field before one can count them.
"""

from collections.abc import Iterator

from pcbr.core.errors import MalformedError

_VARINT, _DELIMITED = 0, 2
_FIXED_BYTES = {1: 8, 5: 4, 3: 0, 4: 0}  # 3 and 4 open and close a group


def field_head(number: int, length: int) -> bytes:
    """What precedes `length` bytes of a `bytes` or message field."""
    head = [number << 3 | _DELIMITED]
    while length >= 128:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length])


def fields(message: memoryview, name: str) -> Iterator[tuple[int, int | memoryview | None]]:
    """Each field's number and value: an integer, a view of bytes, or None for a fixed width."""
    position = 0

    def varint() -> int:
        nonlocal position
        value = 0
        for count, byte in enumerate(message[position : position + 10]):
            value |= (byte & 127) << 7 * count
            if byte < 128:
                position += count + 1
                return value
        raise MalformedError(f"the bytes are not a {name}")

    while position < len(message):
        number, kind = divmod(varint(), 8)
        if kind == _VARINT:
            yield number, varint()
            continue
        length = varint() if kind == _DELIMITED else _FIXED_BYTES.get(kind, len(message))
        if (position := position + length) > len(message):
            raise MalformedError(f"the bytes are not a {name}")
        yield number, message[position - length : position] if kind == _DELIMITED else None
