"""Schemes that leak the block on purpose. A privacy check that passes one of them is too weak."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from pcbr.core.query import SparseQuery
from pcbr.core.schemes.capacity import Capacity
from pcbr.core.schemes.selection import Compact, Shares
from support.schemes import reference
from support.schemes.in_memory import Unpermuted


class NoPermutation(Capacity):
    def query_sets(self, start, randomness):
        return super().query_sets(start, Unpermuted())


class PermutationPerColumn(Capacity):
    """Draws one permutation for each message, but a column uses only its first."""

    def _step(self, layout, columns, wanted, labels, recipes, randomness):
        def permutations(count, length):
            drawn = randomness.permutations(count, length)
            return drawn[:: layout.height].repeat(layout.height, axis=0)

        shared = SimpleNamespace(permutations=permutations)
        return super()._step(layout, columns, wanted, labels, recipes, shared)


class PermutationPerLevel(Capacity):
    """All columns of a step use the permutations of the first."""

    def _step(self, layout, columns, wanted, labels, recipes, randomness):
        def permutations(count, length):
            drawn = randomness.permutations(count, length)
            return np.tile(drawn[: layout.height], (len(columns), 1))

        shared = SimpleNamespace(permutations=permutations)
        return super()._step(layout, columns, wanted, labels, recipes, shared)


class ReusedSubpacket(Capacity):
    def _step(self, layout, columns, wanted, labels, recipes, randomness):
        return super()._step(layout, columns, wanted, labels // 2, recipes, randomness)


class WantedRowsFirst(Capacity):
    def query_sets(self, start, randomness):
        def unwanted(row):
            return not any(0 <= n // self.subpackets - start < self.block_length for n in row)

        def reorder(query):
            rows = sorted(np.split(query.numbers, query.bounds[1:-1]), key=unwanted)
            bounds = np.cumsum([0, *map(len, rows)])
            return SparseQuery(query.subpackets, bounds, np.concatenate(rows))

        for query_set in super().query_sets(start, randomness):
            yield replace(query_set, queries=[reorder(query) for query in query_set.queries])


class SplitAtTheStart(Capacity):
    """The same rows in the same order, but cut into queries at a place that follows the start."""

    def query_sets(self, start, randomness):
        cut = 1 + start % 2
        for query_set in super().query_sets(start, randomness):
            yield replace(query_set, queries=[q.part(0, cut) for q in query_set.queries])
            yield replace(query_set, queries=[q.part(cut, q.rows - cut) for q in query_set.queries])


class _BadDigits(Compact):
    def query_sets(self, start, randomness):
        def digits(base, count):
            def draw(below):
                return int(randomness.digits(below, 1)[0])

            return reference.pack(self.digits(draw, start), (base - 1).bit_length())

        return super().query_sets(start, SimpleNamespace(digits=digits))


class UnmaskedBlock(_BadDigits):
    def digits(self, draw, start):
        block = range(start, start + self.block_length)
        return [0 if message in block else draw(self.servers) for message in range(self.messages)]


class RemainderDigits(_BadDigits):
    def digits(self, draw, start):
        return [draw(1 << self.servers.bit_length()) % self.servers for _ in range(self.messages)]


class DigitPerColumn(_BadDigits):
    def digits(self, draw, start):
        drawn = [draw(self.servers) for _ in range(self.block_length)]
        return [drawn[message % self.block_length] for message in range(self.messages)]


class OneMask(Shares):
    """Every share but the last is the same."""

    def query_sets(self, start, randomness):
        mask = randomness.digits(2, self.messages)
        return super().query_sets(start, SimpleNamespace(digits=lambda base, count: mask))
