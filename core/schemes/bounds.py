"""Theorems 1 and 2 of "Private Contiguous-Block Retrieval", for N servers, K messages, blocks of D.

The exact forms build N^g, so only `rate_estimate` suits a large g = ceil(K / D).
"""

from fractions import Fraction
from math import gcd

from pcbr.core.geometry import ceil_div


def optimal_rate(servers: int, messages: int, block_length: int) -> Fraction:
    """Return R, the best ratio of wanted to downloaded bytes that hides a block from a server."""
    short_height, tall_columns = divmod(messages, block_length)
    power = servers**short_height
    wanted = block_length * power
    downloaded = block_length * servers * (power - 1) // (servers - 1) + tall_columns
    return Fraction(wanted, downloaded)


def rate_estimate(servers: int, messages: int, block_length: int) -> float:
    """Return R as a float. Messages past the 64th of a column move it by under 2^-64."""
    messages_that_matter = min(messages, 64 * block_length)
    return float(optimal_rate(servers, messages_that_matter, block_length))


def subpacket_bounds(servers: int, messages: int, block_length: int) -> tuple[int, int]:
    """Return the least L with which a scheme could reach R, and the L of the paper's scheme."""
    height = ceil_div(messages, block_length)
    short_columns = block_length * height - messages
    upper: int = servers**height
    rows = block_length * (upper - 1) // (servers - 1) - short_columns
    lower = upper // gcd(upper, rows)
    return lower, upper
