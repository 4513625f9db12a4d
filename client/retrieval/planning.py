"""Making the batches of one try, with the proof pages that go with them, and verifying them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pcbr.client.network.server_group import ServerGroup
from pcbr.client.retrieval.batches import Batch, BucketBatch, Extent, SeparateBatch
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.core.errors import UsageError
from pcbr.core.formats import wire
from pcbr.core.formats.tree import MESSAGES, Tree, extent_above, span_above
from pcbr.core.geometry import Geometry, Span
from pcbr.core.regions import Grid
from pcbr.core.schemes.buckets import Bucketed
from pcbr.core.schemes.choice import batch_size, choose_buckets, choose_scheme
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.text import format_size
from pcbr.core.verify import DIGEST_BYTES


@dataclass(frozen=True)
class Choices:
    """The scheme and the region size that the caller asked for, and whether to allow buckets."""

    scheme_name: str
    region_bytes: int | None = None
    allows_buckets: bool = True


@dataclass(frozen=True)
class Planner:
    """Chooses how blocks are asked for, and makes their batches.

    Servers see the result. So it follows only from the group, the choices, sizes, and with regions
    from how many blocks lie in each.
    """

    group: ServerGroup
    choices: Choices

    @property
    def region_bytes(self) -> int | None:
        """The caller's region size, unless a server is too old. No server can set or lower it."""
        return self.choices.region_bytes if self.group.has(wire.EXTENTS) else None

    def widest_extent(self, geometry: Geometry, block_length: int) -> Extent:
        """An extent as long as the longest region's. A plan that fits it fits every region."""
        grid = Grid.of(geometry, self.region_bytes, block_length)
        return Extent(MESSAGES, geometry, range(grid.widest_extent))

    def group_by_region(self, geometry: Geometry, spans: Sequence[Span]) -> dict[Extent, list[int]]:
        """For each region's extent, in ascending order, the positions of its blocks in `spans`.

        It refuses blocks that could not be retrieved from every region, whichever they lie in.
        """
        block_length = spans[0].block_length
        self._check_extent(self.widest_extent(geometry, block_length), block_length)
        grid = Grid.of(geometry, self.region_bytes, block_length)
        positions: dict[int, list[int]] = defaultdict(list)
        for position, span in enumerate(spans):
            positions[grid.number_of(span.start)].append(position)
        return {
            Extent(MESSAGES, geometry, grid.extent(number)): positions[number]
            for number in sorted(positions)
        }

    def batch_size(self, extent: Extent, block_length: int) -> int:
        """How many blocks of this length belong in one batch."""
        scheme = self._choose_scheme(extent, block_length)
        return batch_size(self.choices.scheme_name, scheme, self._may_use_buckets())

    def batch(self, extent: Extent, spans: Sequence[Span], file: FileBlock | None = None) -> Batch:
        """Make the batch for spans of one block length."""
        method = self._choose_method(extent, spans[0].block_length, len(spans))
        if isinstance(method, Bucketed):
            return BucketBatch(extent, method, spans)
        return SeparateBatch(extent, method, spans, file)

    def proof_batches(self, tree: Tree, extent: Extent, spans: Sequence[Span]) -> list[Batch]:
        """Make a batch for each level of proof pages above the spans, from the lowest level up.

        Every proof page on every path is asked for each time. Skipping one that is already known
        would show the path.
        """
        batches = []
        for level in _extents_above(tree, extent):
            spans = [span_above(span, level.messages) for span in spans]
            batches.append(self.batch(level, spans))
        return batches

    def cost(self, extent: Extent, block_length: int, block_count: int) -> int:
        """The bytes that a batch of so many blocks moves, up and down."""
        method = self._choose_method(extent, block_length, block_count)
        moved_bytes = method.upload_bytes + method.download_bytes
        if isinstance(method, Bucketed):
            return moved_bytes
        return block_count * moved_bytes

    def cost_in_batches(self, extent: Extent, block_length: int, block_count: int) -> int:
        """The bytes that any number of blocks move, up and down."""
        size = self.batch_size(extent, block_length)
        full_batches, rest = divmod(block_count, size)
        total = self.cost(extent, block_length, rest)
        if full_batches:
            total += full_batches * self.cost(extent, block_length, size)
        return total

    def proof_cost(self, tree: Tree, extent: Extent, block_length: int, block_count: int) -> int:
        """The bytes that the proof pages for so many blocks move, up and down."""
        total = 0
        span = Span(extent.messages.start, block_length, range(0))  # every start costs the same
        for level in _extents_above(tree, extent):
            span = span_above(span, level.messages)
            total += self.cost(level, span.block_length, block_count)
        return total

    def _check_extent(self, extent: Extent, block_length: int) -> None:
        """Raise UsageError if the extent is too long for the scheme, or for any server."""
        if self.region_bytes is not None:
            self._choose_scheme(extent, block_length)  # this refuses a scheme beyond its limits
        for server, description in self.group.descriptions.items():
            limit = description.max_extent_messages
            if limit and len(extent.messages) > limit:
                region_messages = (limit + 1) // 2  # the inverse of `regions.largest_extent`
                largest_region = format_size(region_messages * extent.geometry.message_bytes)
                raise UsageError(
                    f"server {server} hides a block only within a region of up to "
                    f"{largest_region}; if it may learn which region you read, give --region (or "
                    "region=) at most that size, and read ranges of less than an eighth of it"
                )

    def _may_use_buckets(self) -> bool:
        return self.choices.allows_buckets and self.group.has(wire.BUCKETS)

    def _choose_method(
        self, extent: Extent, block_length: int, block_count: int
    ) -> Scheme | Bucketed:
        """Buckets if all servers have them and they are better, or else a scheme for each block."""
        scheme = self._choose_scheme(extent, block_length)
        if not self._may_use_buckets():
            return scheme
        return choose_buckets(self.choices.scheme_name, scheme, block_count) or scheme

    def _choose_scheme(self, extent: Extent, block_length: int) -> Scheme:
        """The scheme for one block. Where `compact` replaces another, it hides at least as much."""
        name = self.choices.scheme_name
        servers_lack_keys = name == "keys" and not self.group.has(wire.KEYS)
        is_for_pages = extent.array != MESSAGES
        if servers_lack_keys or (is_for_pages and name in ("auto", "capacity")):
            name = "compact"
        return choose_scheme(name, len(self.group), extent.as_dataset(), block_length)


def _extents_above(tree: Tree, extent: Extent) -> Iterator[Extent]:
    """At each level of proof pages, from the lowest up, those that can prove the extent."""
    pages = extent.messages
    for array, level in enumerate(tree.levels[1:], start=tree.array + 1):
        pages = extent_above(pages)
        yield Extent(array, level, pages)


def all_pass(batches: Sequence[Batch], top_digests: bytes | memoryview) -> bool:
    """Verify a batch, `batches[0]`, and the batches of proof pages that follow it.

    `top_digests` are the trusted digests of the last batch's whole array. From there down, each
    batch of proof pages holds the digests of the batch before it. All are checked even after one
    has failed, so that the time does not show which.
    """
    highest = batches[-1]
    all_digests = memoryview(top_digests)
    size = highest.scheme.block_length * DIGEST_BYTES
    first = highest.extent.messages.start
    offsets = [(first + span.start) * DIGEST_BYTES for span in highest.spans]
    digests: Sequence[bytes | memoryview]
    digests = [all_digests[offset : offset + size] for offset in offsets]
    passed = True
    for proof_pages in reversed(batches[1:]):
        passed &= proof_pages.passes(digests)
        digests = proof_pages.take()
    passed &= batches[0].passes(digests)
    return passed
