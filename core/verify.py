"""The check of a decoded block.

Whether it passes must not depend on the block, or a server could corrupt one byte and learn from
the client's reaction. So it covers every decoded byte: all D messages whole, before any trimming,
and the padding of their last subpackets. It gives one verdict, after the last byte.
"""

from collections.abc import Iterator
from hashlib import sha256

from pcbr.core.geometry import Bytes

DIGEST_BYTES = 32


def message_digests(messages: Bytes) -> Iterator[bytes]:
    return (sha256(message).digest() for message in messages)


class BlockCheck:
    """Takes a block's messages in column order, in constant memory."""

    def __init__(self, message_bytes: int) -> None:
        self._message_bytes = message_bytes
        self._seen = sha256()
        self._clean_padding = True

    def add(self, decoded: Bytes) -> Bytes:
        """Note the next decoded messages, and return them without subpacket padding."""
        messages = decoded[:, : self._message_bytes]
        if decoded.shape[1] > self._message_bytes:
            self._clean_padding &= not decoded[:, self._message_bytes :].max()
        self._seen.update(b"".join(message_digests(messages)))
        return messages

    def passes(self, digests: memoryview, start: int, block_length: int) -> bool:
        column_zero = start + -start % block_length
        expected = sha256(
            digests[column_zero * DIGEST_BYTES : (start + block_length) * DIGEST_BYTES]
        )
        expected.update(digests[start * DIGEST_BYTES : column_zero * DIGEST_BYTES])
        return self._clean_padding and expected.digest() == self._seen.digest()
