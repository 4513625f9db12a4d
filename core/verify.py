"""The checks of decoded blocks.

Whether a check passes must not depend on the block, or a server could corrupt one byte and learn
from the client's reaction. So a check covers every decoded byte: all D messages whole, before any
trimming, and the padding of their last subpackets. It gives one verdict, after the last byte.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from hashlib import sha256

import numpy as np

from pcbr.core.geometry import Bytes, Numbers

DIGEST_BYTES = 32


def message_digests(messages: Bytes) -> Iterator[bytes]:
    """Yield the SHA-256 of each row."""
    return (sha256(message).digest() for message in messages)


class _Check(ABC):
    """What both checks do as messages arrive: hash them, and see that their padding is zero."""

    def __init__(self, message_bytes: int) -> None:
        self._message_bytes = message_bytes
        self._clean_padding = True

    def add(self, decoded: Bytes) -> Bytes:
        """Note the next decoded messages, and return them without subpacket padding."""
        messages = decoded[:, : self._message_bytes]
        if decoded.shape[1] > self._message_bytes:
            padding = decoded[:, self._message_bytes :]
            self._clean_padding &= not padding.max()  # reads every byte, with no early exit
        self._note(b"".join(message_digests(messages)))
        return messages

    @abstractmethod
    def _note(self, digests: bytes) -> None: ...


class BlockCheck(_Check):
    """The check of one block. It takes the messages in column order, in constant memory."""

    def __init__(self, message_bytes: int) -> None:
        super().__init__(message_bytes)
        self._seen = sha256()

    def _note(self, digests: bytes) -> None:
        self._seen.update(digests)

    def passes(self, digests: bytes | memoryview, start: int) -> bool:
        """Give the verdict. `digests` are those of the block, in the dataset's order."""
        # The messages came in column order: the block, rotated to begin at its message of column 0.
        column_zero = (-start * DIGEST_BYTES) % len(digests)
        expected = sha256(digests[column_zero:])
        expected.update(digests[:column_zero])
        digests_match = expected.digest() == self._seen.digest()
        return self._clean_padding & digests_match


class RowCheck(_Check):
    """The check of all rows of a batch's buckets. A row with no wanted message must be zero."""

    def __init__(self, message_bytes: int) -> None:
        super().__init__(message_bytes)
        self._seen = bytearray()
        self._digest_of_zeros = sha256(bytes(message_bytes)).digest()

    def _note(self, digests: bytes) -> None:
        self._seen += digests

    def passes(self, rows: Numbers, digests: bytes) -> bool:
        """Give the verdict. `digests` are those of the messages that should lie in `rows`."""
        seen = np.frombuffer(self._seen, np.uint8).reshape(-1, DIGEST_BYTES)
        expected = np.tile(np.frombuffer(self._digest_of_zeros, np.uint8), (len(seen), 1))
        expected[rows.reshape(-1)] = np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_BYTES)
        digests_match = bool((seen == expected).all())
        return self._clean_padding & digests_match
