"""Making the batches of one try, with the proof pages that go with them, and verifying them."""

from collections.abc import Sequence
from dataclasses import dataclass

from pcbr.client.network.server_group import ServerGroup
from pcbr.client.retrieval.batches import Batch, BucketBatch, SeparateBatch
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.core.formats import wire
from pcbr.core.formats.tree import MESSAGES, Tree, span_above
from pcbr.core.geometry import Geometry, Span
from pcbr.core.schemes.buckets import Bucketed
from pcbr.core.schemes.choice import batch_size, choose_buckets, choose_scheme
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.verify import DIGEST_BYTES


@dataclass(frozen=True)
class Choices:
    """What the client has settled about some retrievals before it plans them."""

    scheme_name: str
    allows_buckets: bool = True


@dataclass(frozen=True)
class Planner:
    """Chooses how blocks are asked for, and makes their batches.

    Servers see the result, so it follows only from the group, the choices and sizes.
    """

    group: ServerGroup
    choices: Choices

    def batch_size(self, array: int, geometry: Geometry, block_length: int) -> int:
        """How many blocks of this length belong in one batch."""
        scheme = self._choose_scheme(array, geometry, block_length)
        return batch_size(self.choices.scheme_name, scheme, self._may_use_buckets())

    def batch(
        self, array: int, geometry: Geometry, spans: Sequence[Span], file: FileBlock | None = None
    ) -> Batch:
        """Make the batch for spans of one block length."""
        method = self._choose_method(array, geometry, spans[0].block_length, len(spans))
        if isinstance(method, Bucketed):
            return BucketBatch(array, method, spans)
        return SeparateBatch(array, method, spans, file)

    def proof_batches(self, tree: Tree, spans: Sequence[Span]) -> list[Batch]:
        """Make a batch for each level of proof pages above the spans, from the lowest level up.

        Every proof page on every path is asked for each time. Skipping one that is already known
        would show the path.
        """
        batches = []
        for array, level in enumerate(tree.levels[1:], start=tree.array + 1):
            spans = [span_above(span, range(level.messages)) for span in spans]
            batches.append(self.batch(array, level, spans))
        return batches

    def cost(self, array: int, geometry: Geometry, block_length: int, block_count: int) -> int:
        """The bytes that a batch of so many blocks moves, up and down."""
        method = self._choose_method(array, geometry, block_length, block_count)
        moved_bytes = method.upload_bytes + method.download_bytes
        if isinstance(method, Bucketed):
            return moved_bytes
        return block_count * moved_bytes

    def cost_in_batches(self, geometry: Geometry, block_length: int, block_count: int) -> int:
        """The bytes that any number of blocks of messages move, up and down."""
        size = self.batch_size(MESSAGES, geometry, block_length)
        full_batches, rest = divmod(block_count, size)
        total = self.cost(MESSAGES, geometry, block_length, rest)
        if full_batches:
            total += full_batches * self.cost(MESSAGES, geometry, block_length, size)
        return total

    def proof_cost(self, tree: Tree, block_length: int, block_count: int) -> int:
        """The bytes that the proof pages for so many blocks move, up and down."""
        total = 0
        span = Span(0, block_length, range(0))  # The cost is the same for every start.
        for array, level in enumerate(tree.levels[1:], start=tree.array + 1):
            span = span_above(span, range(level.messages))
            total += self.cost(array, level, span.block_length, block_count)
        return total

    def _may_use_buckets(self) -> bool:
        return self.choices.allows_buckets and self.group.has(wire.BUCKETS)

    def _choose_method(
        self, array: int, geometry: Geometry, block_length: int, block_count: int
    ) -> Scheme | Bucketed:
        """Buckets if all servers have them and they are better, or else a scheme for each block."""
        scheme = self._choose_scheme(array, geometry, block_length)
        if not self._may_use_buckets():
            return scheme
        return choose_buckets(self.choices.scheme_name, scheme, block_count) or scheme

    def _choose_scheme(self, array: int, geometry: Geometry, block_length: int) -> Scheme:
        """The scheme for one block. Where `compact` replaces another, it hides at least as much."""
        name = self.choices.scheme_name
        servers_lack_keys = name == "keys" and not self.group.has(wire.KEYS)
        is_for_pages = array != MESSAGES
        if servers_lack_keys or (is_for_pages and name in ("auto", "capacity")):
            name = "compact"
        return choose_scheme(name, len(self.group), geometry, block_length)


def all_pass(batches: Sequence[Batch], top_digests: bytes | memoryview) -> bool:
    """Verify a batch, `batches[0]`, and the batches of proof pages that follow it.

    `top_digests` are the trusted digests of the last batch's whole array. From there down, each
    batch of proof pages holds the digests of the batch before it. All are checked even after one
    has failed, so that the time does not show which.
    """
    highest = batches[-1]
    all_digests = memoryview(top_digests)
    size = highest.scheme.block_length * DIGEST_BYTES
    offsets = [span.start * DIGEST_BYTES for span in highest.spans]
    digests: Sequence[bytes | memoryview]
    digests = [all_digests[offset : offset + size] for offset in offsets]
    passed = True
    for proof_pages in reversed(batches[1:]):
        passed &= proof_pages.passes(digests)
        digests = proof_pages.take()
    passed &= batches[0].passes(digests)
    return passed
