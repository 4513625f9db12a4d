"""A tree of SHA-256 over an array, in pages, so that a block's digests are themselves a block.

Level 1 is the array's digests, cut into pages. Each level above is the same for the one below,
until so few digests are left that they can come whole: the top.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcbr.core.geometry import Bytes, Geometry, Span, ceil_div
from pcbr.core.verify import DIGEST_BYTES, message_digests

PAGE_DIGESTS = 32
PAGE_BYTES = PAGE_DIGESTS * DIGEST_BYTES
TOP_DIGESTS = 64  # they come with every description, and cost less than one more level would

MESSAGES, NAMES = 0, 16  # the arrays' numbers on the wire. Level n above one has n more.


@dataclass(frozen=True)
class Tree:
    array: int
    base: Geometry

    @cached_property
    def levels(self) -> list[Geometry]:
        """From the array itself upwards."""
        levels = [self.base]
        while levels[-1].messages > TOP_DIGESTS:
            pages = ceil_div(levels[-1].messages, PAGE_DIGESTS)
            levels.append(Geometry(pages * PAGE_BYTES, PAGE_BYTES))
        return levels

    @property
    def top_bytes(self) -> int:
        return self.levels[-1].messages * DIGEST_BYTES

    def build(self, digests: bytes | memoryview) -> tuple[dict[int, Bytes], bytes]:
        """From the array's digests, its levels by number, and the top."""
        arrays = {}
        for number, level in enumerate(self.levels[1:], self.array + 1):
            pages = np.frombuffer(digests, np.uint8)
            if len(pages) < level.data_bytes:
                pages = np.pad(pages, (0, level.data_bytes - len(pages)))
            arrays[number] = pages.reshape(-1, PAGE_BYTES)
            digests = b"".join(message_digests(arrays[number]))
        return arrays, bytes(digests)


def span_above(span: Span, level: Geometry) -> Span:
    """The pages that hold a block's digests. How many there are ignores where the block lies."""
    count = min(level.messages, (span.block_length + PAGE_DIGESTS - 2) // PAGE_DIGESTS + 1)
    start = min(span.start // PAGE_DIGESTS, level.messages - count)
    first = (span.start - start * PAGE_DIGESTS) * DIGEST_BYTES
    return Span(start, count, range(first, first + span.block_length * DIGEST_BYTES))
