"""The samplers are exactly uniform, shown by enumerating the bytes that they read.

A sampler that rejects has no last outcome, so its source runs dry after a budget of bytes. Among
the runs that read the same number of bytes, every result must be exactly as likely.
"""

import os
import random
from collections import Counter, defaultdict
from io import BytesIO
from itertools import permutations, product

import numpy as np
import pytest
from support.schemes import reference
from support.schemes.enumeration import outcomes

from pcbr.core.schemes import randomness
from pcbr.core.schemes.randomness import Randomness

BYTES = [bytes([value]) for value in range(256)]
# Only the order of sort keys matters, so a few values stand for all: n of them give every order,
# and every tie, of n keys. The last two differ only in the 16 bits that make room for a position.
KEYS = [key.to_bytes(8, "little") for key in (0, 1 << 47, (1 << 48) - 1, 1, 1 + (1 << 48))]


class DryError(Exception):
    pass


def is_uniform(draw, results, alphabet, budget, kind=Randomness):
    """Whether `draw` is uniform on `results`, on a source of up to `budget` words of `alphabet`."""

    def run(choose):
        words = 0

        def source(size):
            nonlocal words
            count = size // len(alphabet[0])
            if (words := words + count) > budget:
                raise DryError
            return b"".join(choose(alphabet) for _ in range(count))

        try:
            return draw(kind(source)), words
        except DryError:
            return None, None

    by_words_read = defaultdict(Counter)
    for (result, words), _ in outcomes(run):
        if words is not None:
            by_words_read[words][result] += 1
    assert by_words_read
    return all(
        set(counts) == set(results) and len(set(counts.values())) == 1
        for counts in by_words_read.values()
    )


def digits_are_uniform(base, count, budget, kind=Randomness):
    width = (base - 1).bit_length()
    results = [reference.pack(ds, width).tobytes() for ds in product(range(base), repeat=count)]
    return is_uniform(lambda r: r.digits(base, count).tobytes(), results, BYTES, budget, kind)


def permutations_are_uniform(count, length, keys, budget, kind=Randomness):
    def draw(source):
        return tuple(map(tuple, source.permutations(count, length).tolist()))

    results = list(product(permutations(range(length)), repeat=count))
    return is_uniform(draw, results, keys, budget, kind)


def digits_per_byte(base):
    return max(count for count in range(1, 9) if base**count <= 256)


def test_the_default_source_is_the_operating_system():
    assert Randomness()._source is os.urandom


@pytest.mark.parametrize("base", range(2, 17))
def test_the_digits_of_one_byte_are_uniform(base):
    for count in range(1, digits_per_byte(base) + 1):
        assert digits_are_uniform(base, count, budget=1)


@pytest.mark.parametrize(("base", "count"), [(3, 5), (5, 3), (15, 1)])
def test_digits_are_uniform_after_a_rejection(base, count):
    assert digits_are_uniform(base, count, budget=2)


@pytest.mark.parametrize("base", [3, 5, 6, 7, 9, 10, 11, 12, 13, 14, 15])
def test_a_long_draw_joins_the_digits_of_separate_bytes(base):
    """So its digits are independent, because the bytes are."""
    width, per_byte = (base - 1).bit_length(), digits_per_byte(base)
    stream = random.Random(base).randbytes(600) + b"\xff\xff\xff\0"
    source, expected = BytesIO(stream), []
    while source.tell() < len(stream):
        packed = Randomness(source.read).digits(base, per_byte)
        expected += reference.unpack(packed, width, per_byte)
    for count in len(expected), len(expected) - 1:
        drawn = Randomness(BytesIO(stream).read).digits(base, count)
        assert np.array_equal(drawn, reference.pack(expected[:count], width))


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_digits_of_a_power_of_two_are_the_bits_of_the_source(width):
    for count, stream in product(range(1, 26), [b"\xff" * 13, random.Random(0).randbytes(13)]):
        drawn = Randomness(BytesIO(stream).read).digits(1 << width, count)
        assert np.array_equal(drawn, reference.pack(reference.unpack(stream, width, count), width))


@pytest.mark.parametrize("base", [3, 5, 6, 7, 15])
def test_a_remainder_in_place_of_rejection_is_caught(monkeypatch, base):
    table, _ = randomness._digit_table(base)
    monkeypatch.setattr(randomness, "_digit_table", lambda base: (table, b""))
    assert not digits_are_uniform(base, 1, budget=1)


@pytest.mark.parametrize(
    ("count", "length", "keys", "budget"),
    [
        (1, 1, KEYS, 1),
        (1, 2, KEYS, 6),
        (1, 3, KEYS[:3], 6),
        (1, 4, KEYS, 4),
        (2, 2, KEYS[2:], 8),
        (2, 3, KEYS[:3], 6),
        (3, 2, KEYS[:2], 10),
    ],
)
def test_permutations_are_uniform_and_independent_despite_ties(count, length, keys, budget):
    assert permutations_are_uniform(count, length, keys, budget)


def test_the_longest_permutation_is_the_order_of_its_keys():
    stream = random.Random(0).randbytes(2 * 8 << 16)
    keys = np.frombuffer(stream, "<u8").reshape(2, -1) % (1 << 48)
    drawn = Randomness(BytesIO(stream).read).permutations(2, 1 << 16)
    assert np.array_equal(drawn, keys.argsort(axis=1))


class KeepsTies(Randomness):
    def permutations(self, count, length):
        keys = np.frombuffer(self._source(8 * count * length), "<u8")
        return keys.reshape(count, length).argsort(axis=1, kind="stable")


class RepeatsOneRow(Randomness):
    def permutations(self, count, length):
        return super().permutations(1, length).repeat(count, axis=0)


@pytest.mark.parametrize("kind", [KeepsTies, RepeatsOneRow])
def test_broken_permutations_are_caught(kind):
    assert not permutations_are_uniform(2, 2, KEYS[:3], 4, kind)
