"""The scheme of "Private Contiguous-Block Retrieval", one column at a time.

With L = N^g, a column of h messages (g or g - 1) asks each server for N^(g-h) (N-1)^(k-1) sums
over every k of its messages. Three facts make that private, and the tests check each of them:

- which messages a row sums, and the order of the rows, do not depend on the start;
- no server sees a subpacket twice;
- every message labels its subpackets through its own uniform permutation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Bytes, Numbers, ceil_div
from pcbr.core.query import MAX_SUBPACKETS, SparseQuery, number_bytes
from pcbr.core.schemes.randomness import Randomness
from pcbr.core.schemes.scheme import QuerySet, Scheme

# The subpacket numbers for each server in one query set, unless one column needs more.
# So few of them keep the work of making the set in the processor's cache.
_QUERY_SET_NUMBERS = 1 << 16


class _Column:
    """The public layout of one column's query: which of its messages each row sums.

    A message's position is its place in the column. Each row sums a subset of the positions, and
    a term is one message in one row. The subsets are ordered by size and then lexicographically,
    and each has several rows, its copies. As a bit mask, a subset's highest bit is position 0.
    """

    def __init__(self, servers: int, height: int, repeats: int) -> None:
        self.servers = servers
        self.height = height

        # For each subset.
        masks = np.arange((1 << height) - 1, 0, -1)
        self.masks = masks[np.argsort(np.bitwise_count(masks), kind="stable")]
        bit_of_position = np.arange(height - 1, -1, -1)
        self.members = ((self.masks[:, None] >> bit_of_position) & 1).astype(bool)
        sizes = self.members.sum(axis=1)
        self.copies = repeats * (servers - 1) ** (sizes - 1)  # the paper's T_U
        self.first_row = np.cumsum(self.copies) - self.copies

        # For each row.
        self.subset = np.repeat(np.arange(len(masks)), self.copies)
        self.row_ends = np.cumsum(sizes[self.subset])

        # For each term.
        self.row, self.position = np.nonzero(self.members[self.subset])

    def label(self, wanted: int) -> tuple[Numbers, Numbers]:
        """Work out the paper's subpacket indices, if the message at position `wanted` is wanted.

        Returns the labels and the recipe. labels[server, term] is that term's index. The two rows
        recipe[:, index] sum to that subpacket of the wanted message. In a recipe, the rows count
        through all servers, and end with one row of zeros.
        """
        servers = self.servers
        rows = len(self.subset)
        server = np.arange(servers)[:, None]
        copy = np.arange(rows) - self.first_row[self.subset]

        # A row with the wanted message repeats another server's row without it: its partner.
        subset_of_mask = np.zeros(1 << self.height, np.int64)
        subset_of_mask[self.masks] = np.arange(len(self.masks))
        wanted_bit = 1 << (self.height - 1 - wanted)
        partner_mask = self.masks[self.subset] & ~wanted_bit
        holds_wanted = self.members[self.subset, wanted]
        partner_subset = subset_of_mask[partner_mask]
        among_others, partner_copy = np.divmod(copy, self.copies[partner_subset])
        partner_server = among_others + (among_others >= server)  # skips the row's own server

        # Every other term takes the next index that no server has seen.
        fresh = self.members & ~self.members[:, [wanted]]
        fresh[:, wanted] = self.members[:, wanted]
        taken = fresh * (servers * self.copies)[:, None]
        first_index = np.cumsum(taken, axis=0) - taken

        row = self.row
        position = self.position
        own = self.subset[row]
        partner = partner_subset[row]
        fresh_labels = first_index[own, position] + server * self.copies[own] + copy[row]
        repeated_labels = (
            first_index[partner, position]
            + partner_server[:, row] * self.copies[partner]
            + partner_copy[row]
        )
        labels = np.where(fresh[own, position], fresh_labels, repeated_labels)

        # A row that holds the wanted message alone has the row of zeros as its partner.
        zero_row = servers * rows
        own_row = server * rows + np.arange(rows)
        partner_row = partner_server * rows + self.first_row[partner_subset] + partner_copy
        partner_row = np.where(partner_mask == 0, zero_row, partner_row)
        wanted_labels = labels[:, position == wanted]
        recipe = np.empty((2, wanted_labels.size), np.int64)
        recipe[0, wanted_labels] = own_row[:, holds_wanted]
        recipe[1, wanted_labels] = partner_row[:, holds_wanted]
        return labels, recipe


@dataclass(frozen=True)
class Capacity(Scheme):
    """The paper's scheme. No scheme downloads less, but its L is exponential in K / D."""

    name = "capacity"

    def __post_init__(self) -> None:
        # The height is tested first, since N^g could be too large to compute.
        if self._height >= MAX_SUBPACKETS.bit_length() or self.subpackets > MAX_SUBPACKETS:
            tallest = max(g for g in range(1, 17) if self.servers**g <= MAX_SUBPACKETS)
            raise UsageError(
                f"capacity would cut each message into {self.servers}^{self._height} subpackets "
                f"and the limit is {MAX_SUBPACKETS:,}; use the scheme compact, or a block of at "
                f"least {ceil_div(self.messages, tallest)} messages"
            )

    @property
    def _height(self) -> int:
        """The paper's g: how many messages the tallest column has."""
        return ceil_div(self.messages, self.block_length)

    @property
    def _groups(self) -> list[tuple[range, int]]:
        """The paper's S1 and S2: columns, and how many messages each of them has."""
        tall_count = self.messages - self.block_length * (self._height - 1)
        tall_columns = range(tall_count)
        short_columns = range(tall_count, self.block_length)
        groups = [(tall_columns, self._height), (short_columns, self._height - 1)]
        return [(columns, height) for columns, height in groups if columns]

    @property
    def subpackets(self) -> int:
        return int(self.servers**self._height)

    @property
    def rows(self) -> int:
        total = 0
        for columns, height in self._groups:
            rows_in_column = (self.subpackets - self._repeats(height)) // (self.servers - 1)
            total += len(columns) * rows_in_column
        return total

    @property
    def upload_bytes(self) -> int:
        numbers = self.messages * self.subpackets  # each server names 1/N of all subpackets
        bytes_of_numbers = numbers * number_bytes(self.messages, self.subpackets)
        bytes_of_row_ends = self.servers * self.rows * 4
        return bytes_of_numbers + bytes_of_row_ends

    def _repeats(self, height: int) -> int:
        """Return N^(g-h): how many times a column of h messages repeats its pattern of rows."""
        return int(self.servers ** (self._height - height))

    def unpermuted_symbols(self, start: int) -> Iterator[tuple[int, list[tuple[int, int]]]]:
        """Yield each row as the paper shows it: its server, and its (message, index) terms.

        This is for display only. Without the permutations, the rows give the start away.
        """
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
        start_position, start_column = divmod(start, self.block_length)
        for group, height in self._groups:
            layout = _Column(self.servers, height, self._repeats(height))
            # Columns before the start's own want the message one position further down. Both cases
            # are always worked out, and never cached, so that the time says nothing of the start.
            cases = [layout.label(min(start_position + down, height - 1)) for down in (0, 1)]
            labels = np.stack([case_labels for case_labels, _ in cases])
            recipes = np.stack([recipe for _, recipe in cases])
            columns_in_set = max(1, _QUERY_SET_NUMBERS // len(layout.row))
            for first in range(0, len(group), columns_in_set):
                columns = group[first : first + columns_in_set]
                down = (np.arange(columns.start, columns.stop) < start_column).astype(np.int64)
                yield self._step(
                    layout, columns, start_position + down, labels[down], recipes[down], randomness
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
        """Make the queries for some columns, with a fresh permutation for every message.

        `wanted` has the position of each column's wanted message, and `labels` and `recipes` have
        what `_Column.label` returned for that position.
        """
        count = len(columns)
        subpackets = self.subpackets
        column = np.arange(count)[:, None]
        shuffles = randomness.permutations(count * layout.height, subpackets)
        shuffle_start_of_term = (column * layout.height + layout.position) * subpackets
        message_of_term = columns.start + column + layout.position * self.block_length
        bounds = np.append(0, column * len(layout.row) + layout.row_ends)
        queries = []
        for server in range(self.servers):
            shuffled = shuffles.take(shuffle_start_of_term + labels[:, server])
            numbers = message_of_term * subpackets + shuffled
            queries.append(SparseQuery(subpackets, bounds, numbers.reshape(-1)))

        wanted_shuffles = shuffles[np.arange(count) * layout.height + wanted]
        sources = np.empty((2, count, subpackets), np.int32)
        sources[:, column, wanted_shuffles] = recipes.swapaxes(0, 1)
        return QuerySet(queries, columns, partial(_decode, sources))


def _decode(sources: NDArray[np.int32], first: int, answers: Sequence[Bytes]) -> Bytes:
    """Rebuild the wanted messages. Subpacket j of a column's sums rows sources[:, column, j]."""
    count, _, subpacket_bytes = answers[0].shape
    zero_rows = np.zeros((count, 1, subpacket_bytes), np.uint8)
    rows_by_column = np.concatenate([*answers, zero_rows], axis=1)
    all_rows = rows_by_column.reshape(-1, subpacket_bytes)
    first_row_of_column = np.arange(count)[:, None] * rows_by_column.shape[1]
    own_rows, partner_rows = sources[:, first : first + count] + first_row_of_column
    messages: Bytes = all_rows.take(own_rows, axis=0)
    messages ^= all_rows.take(partner_rows, axis=0)
    return messages.reshape(count, -1)
