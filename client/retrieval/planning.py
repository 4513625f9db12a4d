"""How the blocks of one try are asked for, with the pages that prove them, and their verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

from pcbr.client.network.server_group import ServerGroup
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.lots import BucketLot, Lot, SeparateLot
from pcbr.core.formats import wire
from pcbr.core.formats.tree import MESSAGES, Tree, span_above
from pcbr.core.geometry import Geometry, Span
from pcbr.core.schemes.buckets import Bucketed
from pcbr.core.schemes.choice import batch_size, choose_buckets, choose_scheme
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.verify import DIGEST_BYTES


@dataclass(frozen=True)
class Planner:
    """All its choices follow from the team, the scheme's name and sizes."""

    group: ServerGroup
    name: str

    def batch_size(self, array: int, geometry: Geometry, block_length: int) -> int:
        plain = self._plain(array, geometry, block_length)
        return batch_size(self.name, plain, self.group.has(wire.BUCKETS))

    def lot(
        self, array: int, geometry: Geometry, spans: Sequence[Span], file: FileBlock | None = None
    ) -> Lot:
        way = self._way(array, geometry, spans[0].block_length, len(spans))
        if isinstance(way, Bucketed):
            return BucketLot(array, way, spans)
        return SeparateLot(array, way, spans, file)

    def proof(self, tree: Tree, spans: Sequence[Span]) -> list[Lot]:
        """Every page on every path, each time. Skipping a known one would show the path."""
        lots = []
        for number, level in enumerate(tree.levels[1:], tree.array + 1):
            spans = [span_above(span, level) for span in spans]
            lots.append(self.lot(number, level, spans))
        return lots

    def costs(self, tree: Tree, block_length: int, count: int) -> list[int]:
        """The bytes that so many blocks move, up and down, at each level."""
        costs: list[int] = []
        span = Span(0, block_length, range(0))
        for number, level in enumerate(tree.levels, tree.array):
            span = span_above(span, level) if costs else span
            way = self._way(number, level, span.block_length, count)
            times = 1 if isinstance(way, Bucketed) else count
            costs.append(times * (way.upload_bytes + way.download_bytes))
        return costs

    def _way(self, array: int, geometry: Geometry, length: int, count: int) -> Scheme | Bucketed:
        plain = self._plain(array, geometry, length)
        return (self.group.has(wire.BUCKETS) and choose_buckets(self.name, plain, count)) or plain

    def _plain(self, array: int, geometry: Geometry, block_length: int) -> Scheme:
        """`compact` hides at least as much as what it stands in for."""
        lacking = self.name == "keys" and not self.group.has(wire.KEYS)
        pages = array != MESSAGES and self.name in ("auto", "capacity")
        name = "compact" if lacking or pages else self.name
        return choose_scheme(name, len(self.group), geometry, block_length)


def verdict(lots: Sequence[Lot], top: bytes | memoryview) -> bool:
    """`top` has all digests of the last lot's array. Every lot is checked, come what may."""
    size, passed = lots[-1].scheme.block_length * DIGEST_BYTES, True
    whole = memoryview(top)
    digests: Sequence[bytes | memoryview]
    digests = [whole[span.start * DIGEST_BYTES :][:size] for span in lots[-1].spans]
    for pages in reversed(lots[1:]):
        passed &= pages.passes(digests)
        digests = pages.take()
    return lots[0].passes(digests) & passed
