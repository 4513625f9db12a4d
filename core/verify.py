"""The checks of decoded blocks.

Whether it passes must not depend on the block, or a server could corrupt one byte and learn from
the client's reaction. So it covers every decoded byte: all D messages whole, before any trimming,
and the padding of their last subpackets. It gives one verdict, after the last byte.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from hashlib import sha256

import numpy as np

from pcbr.core.geometry import Bytes, Numbers

DIGEST_BYTES = 32


def message_digests(messages: Bytes) -> Iterator[bytes]:
    return (sha256(message).digest() for message in messages)


class _Check(ABC):
    def __init__(self, message_bytes: int) -> None:
        self._message_bytes = message_bytes
        self._clean_padding = True

    def add(self, decoded: Bytes) -> Bytes:
        """Note the next decoded messages, and return them without subpacket padding."""
        messages = decoded[:, : self._message_bytes]
        if decoded.shape[1] > self._message_bytes:
            self._clean_padding &= not decoded[:, self._message_bytes :].max()
        self._note(b"".join(message_digests(messages)))
        return messages

    @abstractmethod
    def _note(self, digests: bytes) -> None: ...


class BlockCheck(_Check):
    """Takes a block's messages in column order, in constant memory."""

    def __init__(self, message_bytes: int) -> None:
        super().__init__(message_bytes)
        self._seen = sha256()

    def _note(self, digests: bytes) -> None:
        self._seen.update(digests)

    def passes(self, digests: bytes | memoryview, start: int) -> bool:
        """`digests` are those of the block, in the dataset's order."""
        column_zero = -start * DIGEST_BYTES % len(digests)
        expected = sha256(digests[column_zero:])
        expected.update(digests[:column_zero])
        return self._clean_padding & (expected.digest() == self._seen.digest())


class RowCheck(_Check):
    """Takes all rows of a batch's buckets. A row that holds no wanted message must be zero."""

    def __init__(self, message_bytes: int) -> None:
        super().__init__(message_bytes)
        self._seen, self._of_zeros = bytearray(), sha256(bytes(message_bytes)).digest()

    def _note(self, digests: bytes) -> None:
        self._seen += digests

    def passes(self, rows: Numbers, digests: bytes) -> bool:
        """`digests` are those of the messages that should lie in `rows`."""
        seen = np.frombuffer(self._seen, np.uint8).reshape(-1, DIGEST_BYTES)
        expected = np.tile(np.frombuffer(self._of_zeros, np.uint8), (len(seen), 1))
        expected[rows.reshape(-1)] = np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_BYTES)
        return self._clean_padding & bool((seen == expected).all())
