"""A tree of SHA-256 over an array, in pages, so that a block's digests are themselves a block.

Level 1 is the array's digests, cut into proof pages. Each level above is the same for the one
below, until so few digests are left that they can come whole: the top.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pcbr.core.geometry import Bytes, Geometry, Span, ceil_div
from pcbr.core.verify import DIGEST_BYTES, message_digests

PAGE_DIGESTS = 32
PAGE_BYTES = PAGE_DIGESTS * DIGEST_BYTES
TOP_DIGESTS = 64  # they come with every description, and cost less than one more level would

# The arrays' numbers on the wire. Level n of the tree over an array has that number plus n.
MESSAGES = 0
NAMES = 16


@dataclass(frozen=True)
class Tree:
    """The shape of the tree over the array with the number `array` and the geometry `base`."""

    array: int
    base: Geometry

    @cached_property
    def levels(self) -> list[Geometry]:
        """The geometry of each level, from the array itself upwards."""
        levels = [self.base]
        while levels[-1].messages > TOP_DIGESTS:
            pages = ceil_div(levels[-1].messages, PAGE_DIGESTS)
            levels.append(Geometry(pages * PAGE_BYTES, PAGE_BYTES))
        return levels

    @property
    def top_bytes(self) -> int:
        return self.levels[-1].messages * DIGEST_BYTES

    def build(self, digests: bytes | memoryview) -> tuple[dict[int, Bytes], bytes]:
        """Hash the array's digests upwards. Return the levels by array number, and the top."""
        arrays = {}
        for number, level in enumerate(self.levels[1:], self.array + 1):
            pages = np.frombuffer(digests, np.uint8)
            if len(pages) < level.data_bytes:
                pages = np.pad(pages, (0, level.data_bytes - len(pages)))
            arrays[number] = pages.reshape(-1, PAGE_BYTES)
            digests = b"".join(message_digests(arrays[number]))
        return arrays, bytes(digests)


def extent_above(extent: range) -> range:
    """Return the proof pages, one level up, that hold the digests of an extent."""
    return range(extent.start // PAGE_DIGESTS, ceil_div(extent.stop, PAGE_DIGESTS))


def span_above(span: Span, pages: range) -> Span:
    """Return the span of the proof pages that hold the digests of a block.

    `pages` is the extent above the block's own, or the whole level. How many pages the span has
    does not depend on where the block lies.
    """
    covering = (span.block_length + PAGE_DIGESTS - 2) // PAGE_DIGESTS + 1
    count = min(len(pages), covering)
    start = min(span.start // PAGE_DIGESTS, pages.stop - count)
    first = (span.start - start * PAGE_DIGESTS) * DIGEST_BYTES
    return Span(start, count, range(first, first + span.block_length * DIGEST_BYTES))
