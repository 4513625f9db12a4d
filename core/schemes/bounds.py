"""Theorems 1 and 2 of "Private Contiguous-Block Retrieval", for N servers, K messages, blocks of D.

The exact forms build N^g, so only `rate_estimate` suits a large g = ceil(K / D).
"""

from fractions import Fraction
from math import gcd

from pcbr.core.geometry import ceil_div


def optimal_rate(servers: int, messages: int, block_length: int) -> Fraction:
    """R: the highest ratio of wanted to downloaded bytes that hides the block from each server."""
    whole, rest = divmod(messages, block_length)
    power = servers**whole
    return Fraction(
        block_length * power, block_length * servers * (power - 1) // (servers - 1) + rest
    )


def rate_estimate(servers: int, messages: int, block_length: int) -> float:
    """R to the precision of a float. Messages past the 64th of a column move it by under 2^-64."""
    return float(optimal_rate(servers, min(messages, 64 * block_length), block_length))


def subpacket_bounds(servers: int, messages: int, block_length: int) -> tuple[int, int]:
    """The least L with which a scheme could reach R, and the L with which the paper's does."""
    height = ceil_div(messages, block_length)
    upper: int = servers**height
    rows = block_length * (upper - 1) // (servers - 1) + messages - block_length * height
    return upper // gcd(upper, rows), upper
