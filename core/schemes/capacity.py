"""The scheme of "Private Contiguous-Block Retrieval", one column at a time.

With L = N^g, a column of h messages (g or g - 1) asks each server for N^(g-h) (N-1)^(k-1) sums
over every k of its messages. Three facts make that private, and the tests check each of them:

- which messages a row sums, and the order of the rows, do not depend on the start;
- no server sees a subpacket twice;
- every message labels its subpackets through its own uniform permutation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Bytes, Numbers, ceil_div
from pcbr.core.query import MAX_SUBPACKETS, SparseQuery, number_bytes
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import QuerySet, Scheme

_STEP_NUMBERS = 1 << 16  # per server, unless one column needs more: keeps planning in the cache


class _Column:
    """The public layout of one column's query: subsets by size and then lexicographic.

    A subset is a bit mask whose highest bit stands for the column's first message.
    """

    def __init__(self, servers: int, height: int, repeats: int) -> None:
        self.servers, self.height = servers, height
        masks = np.arange((1 << height) - 1, 0, -1)
        self.masks = masks[np.argsort(np.bitwise_count(masks), kind="stable")]
        self.members = (self.masks[:, None] >> np.arange(height - 1, -1, -1) & 1).astype(bool)
        self.copies = repeats * (servers - 1) ** (self.members.sum(axis=1) - 1)  # the paper's T_U
        self.first_row = np.cumsum(self.copies) - self.copies
        self.subset = np.repeat(np.arange(len(masks)), self.copies)  # of each row
        self.row, self.position = np.nonzero(self.members[self.subset])  # of each term
        self.row_ends = np.cumsum(self.members.sum(axis=1)[self.subset])

    def label(self, wanted: int) -> tuple[Numbers, Numbers]:
        """The paper's subpacket indices, when the message at position `wanted` is in the block.

        Returns each server's index for each term, and for each index of the wanted message the
        two rows whose sum it is. Rows count through all servers, and then one row of zeros.
        """
        servers, rows = self.servers, len(self.subset)
        server = np.arange(servers)[:, None]
        copy = np.arange(rows) - self.first_row[self.subset]

        # A row with the wanted message repeats another server's row without it: its partner.
        subset_of_mask = np.zeros(1 << self.height, np.int64)
        subset_of_mask[self.masks] = np.arange(len(self.masks))
        rest = self.masks[self.subset] & ~(1 << self.height - 1 - wanted)
        holds_wanted = self.members[self.subset, wanted]
        partner_subset = subset_of_mask[rest]
        other, partner_copy = np.divmod(copy, self.copies[partner_subset])
        partner_server = other + (other >= server)

        # Every other term takes the next index that no server has seen.
        fresh = self.members & ~self.members[:, [wanted]]
        fresh[:, wanted] = self.members[:, wanted]
        taken = fresh * (servers * self.copies)[:, None]
        first_index = np.cumsum(taken, axis=0) - taken

        row, position = self.row, self.position
        own, partner = self.subset[row], partner_subset[row]
        labels = np.where(
            fresh[own, position],
            first_index[own, position] + server * self.copies[own] + copy[row],
            first_index[partner, position]
            + partner_server[:, row] * self.copies[partner]
            + partner_copy[row],
        )

        partner_row = partner_server * rows + self.first_row[partner_subset] + partner_copy
        partner_row = np.where(rest == 0, servers * rows, partner_row)
        indices = labels[:, position == wanted]
        recipe = np.empty((2, indices.size), np.int64)
        recipe[0, indices] = (server * rows + np.arange(rows))[:, holds_wanted]
        recipe[1, indices] = partner_row[:, holds_wanted]
        return labels, recipe


@dataclass(frozen=True)
class Capacity(Scheme):
    name = "capacity"

    def __post_init__(self) -> None:
        if self._height >= MAX_SUBPACKETS.bit_length() or self.subpackets > MAX_SUBPACKETS:
            tallest = max(g for g in range(1, 17) if self.servers**g <= MAX_SUBPACKETS)
            raise UsageError(
                f"capacity would cut each message into {self.servers}^{self._height} subpackets "
                f"and the limit is {MAX_SUBPACKETS:,}; use the scheme compact, or a block of at "
                f"least {ceil_div(self.messages, tallest)} messages"
            )

    @property
    def _height(self) -> int:
        return ceil_div(self.messages, self.block_length)

    @property
    def _groups(self) -> list[tuple[range, int]]:
        """The paper's S1 and S2: columns, and how many messages each of them has."""
        tall = self.messages - self.block_length * (self._height - 1)
        groups = [(range(tall), self._height), (range(tall, self.block_length), self._height - 1)]
        return [(columns, height) for columns, height in groups if columns]

    @property
    def subpackets(self) -> int:
        return int(self.servers**self._height)

    @property
    def rows(self) -> int:
        return sum(
            len(columns) * (self.subpackets - self._repeats(height)) // (self.servers - 1)
            for columns, height in self._groups
        )

    @property
    def upload_bytes(self) -> int:
        numbers = self.messages * self.subpackets  # each server names 1/N of all subpackets
        return numbers * number_bytes(self.messages, self.subpackets) + self.servers * self.rows * 4

    def _repeats(self, height: int) -> int:
        return int(self.servers ** (self._height - height))

    def unpermuted_symbols(self, start: int) -> Iterator[tuple[int, list[tuple[int, int]]]]:
        """For display: each server's sums of (message, index), as the paper's tables have them."""
        for columns, height in self._groups:
            layout = _Column(self.servers, height, self._repeats(height))
            for column in columns:
                labels, _ = layout.label(ceil_div(start - column, self.block_length))
                messages = column + layout.position * self.block_length
                for server, indices in enumerate(labels):
                    terms = np.stack([messages, indices], axis=1)
                    for row in np.split(terms, layout.row_ends[:-1]):
                        yield server, [(message, index) for message, index in row.tolist()]

    def query_sets(self, start: int, randomness: Randomness) -> Iterator[QuerySet]:
        level, turn = divmod(start, self.block_length)
        for columns, height in self._groups:
            layout = _Column(self.servers, height, self._repeats(height))
            # Columns before `turn` want the message one level down. Both cases are always worked
            # out, and never cached, so that the time taken says nothing about the start.
            cases = [layout.label(min(level + down, height - 1)) for down in (0, 1)]
            labels, recipes = (np.stack(arrays) for arrays in zip(*cases, strict=True))
            size = max(1, _STEP_NUMBERS // len(layout.row))
            for first in range(0, len(columns), size):
                some = columns[first : first + size]
                case = (np.arange(some.start, some.stop) < turn).astype(np.int64)
                yield self._step(
                    layout, some, level + case, labels[case], recipes[case], randomness
                )

    def _step(
        self,
        layout: _Column,
        columns: range,
        wanted: Numbers,
        labels: Numbers,
        recipes: Numbers,
        randomness: Randomness,
    ) -> QuerySet:
        count, subpackets = len(columns), self.subpackets
        each = np.arange(count)[:, None]
        shuffles = randomness.permutations(count * layout.height, subpackets)
        shuffle_of_term = (each * layout.height + layout.position) * subpackets
        message_of_term = columns.start + each + layout.position * self.block_length
        bounds = np.append(0, each * len(layout.row) + layout.row_ends)
        queries = []
        for server in range(self.servers):
            shuffled = shuffles.take(shuffle_of_term + labels[:, server])
            numbers = message_of_term * subpackets + shuffled
            queries.append(SparseQuery(subpackets, bounds, numbers.reshape(-1)))

        sources = np.empty((2, count, subpackets), np.int32)
        sources[:, each, shuffles[each[:, 0] * layout.height + wanted]] = recipes.swapaxes(0, 1)

        def decode(first: int, answers: Sequence[Bytes]) -> Bytes:
            some, _, width = answers[0].shape
            table = np.concatenate([*answers, np.zeros((some, 1, width), np.uint8)], axis=1)
            rows = sources[:, first : first + some] + each[:some] * table.shape[1]
            messages: Bytes = table.reshape(-1, width).take(rows[0], axis=0)
            messages ^= table.reshape(-1, width).take(rows[1], axis=0)
            return messages.reshape(some, -1)

        return QuerySet(queries, columns, decode)
