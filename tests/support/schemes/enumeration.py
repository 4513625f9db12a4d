"""Runs a randomised function on every outcome of its draws, so distributions are exact."""

from collections import Counter
from fractions import Fraction
from itertools import permutations
from math import prod

import numpy as np

from pcbr.core.schemes.randomness import Randomness
from support.schemes import reference


def outcomes(run):
    """Yield each result of `run(choose)` with its probability. `choose(options)` is a fair draw.

    A depth-first walk that replays `run`, so it assumes nothing about what `run` will draw.
    """
    path, sizes = [], []

    def choose(options):
        if len(sizes) == len(path):
            path.append(0)
        sizes.append(len(options))
        return options[path[len(sizes) - 1]]

    while True:
        sizes.clear()
        result = run(choose)
        yield result, Fraction(1, prod(sizes))
        while path and path[-1] == sizes[len(path) - 1] - 1:
            path.pop()
        if not path:
            return
        path[-1] += 1


def distribution(run):
    total = Counter()
    for result, probability in outcomes(run):
        total[result] += probability
    return total


class Ideal(Randomness):
    """Exactly uniform draws, which test_samplers.py shows the real ones to be."""

    def __init__(self, choose):
        super().__init__(source=None)
        self._choose = choose

    def digits(self, base, count):
        drawn = [self._choose(range(base)) for _ in range(count)]
        return reference.pack(drawn, (base - 1).bit_length())

    def permutations(self, count, length):
        options = list(permutations(range(length)))
        return np.array([self._choose(options) for _ in range(count)])
