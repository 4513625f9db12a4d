"""The chance that a set has no matching, if the mapping is taken as random.

By Hall's theorem there is then a minimal violator: t messages whose buckets number t - 1, each of
them hit at least twice. The bound adds up the expected numbers of those.
"""

from functools import cache
from math import lgamma, log

import numpy as np
import pytest

from pcbr.core.query import MAX_BUCKETS
from pcbr.core.schemes.buckets import MAX_WANTED, TABLES, bucket_count

EXACT = 160  # larger violators get a looser bound in closed form
LOG_FACTORIAL = np.array([lgamma(n + 1) for n in range(TABLES * MAX_BUCKETS + 1)])


def log_choose(n, k):
    return LOG_FACTORIAL[n] - LOG_FACTORIAL[k] - LOG_FACTORIAL[n - k]


@cache
def log_maps():
    """[t, a]: the maps from t messages onto a buckets that hit each at least twice."""
    table, a = np.full((EXACT + 1, EXACT // 2 + 1), -np.inf), np.arange(1, EXACT // 2 + 1)
    table[0, 0] = 0
    for t in range(2, EXACT + 1):
        table[t, 1:] = np.log(a) + np.logaddexp(table[t - 1, 1:], log(t - 1) + table[t - 2, :-1])
    return table


@cache
def log_violates(t, buckets):
    """For t given messages, exactly."""
    a = np.arange(min(t // 2, buckets) + 1)
    one_table = log_choose(buckets, a) + log_maps()[t, a] - t * log(buckets)
    one_table -= a * (tilt := log(4 * buckets / t) + 2.5)  # keeps the terms that matter in range
    total = scaled = np.exp(one_table - one_table.max())
    for _ in range(TABLES - 1):
        total = np.convolve(total, scaled)
    if t <= TABLES or len(total) < t:
        return -np.inf
    return log(total[t - 1]) + TABLES * one_table.max() + (t - 1) * tilt


def log_violates_at_most(t, buckets, z=3.6):
    """There are at most t! (e^z - 1 - z)^a / z^t such maps, for any z > 0."""
    places = log_choose(TABLES * buckets, t - 1) + (t - 1) * log(np.expm1(z) - z)
    return places + TABLES * (LOG_FACTORIAL[t] - t * log(z * buckets))


def log2_failure(wanted, buckets):
    small, large = np.arange(2, min(wanted, EXACT) + 1), np.arange(EXACT + 1, wanted + 1)
    chances = [
        *(log_violates(int(t), buckets) for t in small),
        *log_violates_at_most(large, buckets),
    ]
    return np.logaddexp.reduce(log_choose(wanted, np.append(small, large)) + chances) / log(2)


@pytest.mark.parametrize("sizes", [range(2, 400), np.geomspace(400, MAX_WANTED, 60).astype(int)])
def test_a_failed_matching_has_a_chance_below_2_to_the_minus_40(sizes):
    assert max(log2_failure(int(n), bucket_count(int(n))) for n in sizes) < -40
    assert bucket_count(MAX_WANTED) <= MAX_BUCKETS


def test_the_bound_is_one():
    assert log2_failure(5, 8) == pytest.approx(np.log2(8.0**-16))  # all five together in each table
    assert log_violates(EXACT, 60) < log_violates_at_most(EXACT, 60) < log_violates(EXACT, 60) + 15
    assert log2_failure(100, bucket_count(100) - 6) > -40
