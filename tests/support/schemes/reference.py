"""The oracle: slow, readable, and sharing no code with the product.

`answer` is what a server must return. The rest follows "Private Contiguous-Block Retrieval" line
by line, with the paper's letters, except that messages, servers and indices count from 0.
"""

from collections import Counter
from fractions import Fraction
from itertools import combinations, pairwise
from math import gcd

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

Symbol = tuple[tuple[int, int], ...]  # a sum of subpackets, each (message, index)


def answer(query, data: np.ndarray) -> np.ndarray:
    """The (rows, ceil(S / L)) answer to any query about (K, S) bytes."""
    messages, message_bytes = data.shape
    width = -(-message_bytes // query.subpackets)
    rows = matrix(query, messages)
    sums = np.zeros((len(rows), width), np.uint8)
    for total, symbol in zip(sums, rows, strict=True):
        for message, index in symbol:
            subpacket = data[message, index * width : (index + 1) * width]
            total[: len(subpacket)] ^= subpacket  # past the end of a message there are zeros
    return sums


def matrix(query, messages: int) -> list[Symbol]:
    """The subpackets that each row of a query sums."""
    if hasattr(query, "numbers"):
        return _sparse_matrix(query)
    if hasattr(query, "keys"):
        digits = key_digits(query.keys, messages)
        groups = [range(column, messages, query.rows) for column in range(query.rows)]
    else:
        digits = unpack(query.digits, query.subpackets.bit_length(), messages)
        groups = _buckets(query, messages) if hasattr(query, "seed") else _columns(query, messages)
    return [tuple((m, digits[m] - 1) for m in group if digits[m]) for group in groups]


def _sparse_matrix(query) -> list[Symbol]:
    numbers = query.numbers.tolist()
    return [
        tuple(divmod(number, query.subpackets) for number in numbers[first:stop])
        for first, stop in pairwise(query.bounds.tolist())
    ]


def _columns(query, messages: int) -> list[range]:
    """The messages that each row of a selection covers."""
    columns = [(query.first_column + row) % query.block_length for row in range(query.rows)]
    return [range(column, messages, query.block_length) for column in columns]


def _buckets(query, messages: int) -> list[list[int]]:
    """The messages that each row of a query of buckets covers."""
    homes = [bucket(query.seed, query.buckets, query.first_message + m) for m in range(messages)]
    rows = range(query.first_bucket, query.first_bucket + query.rows)
    return [[m for m in range(messages) if homes[m] == row] for row in rows]


def key_digits(keys, messages: int) -> list[int]:
    """The digits that two keys stand for: the running XOR of the bits of both."""
    digits = []
    digit = 0
    for m in range(messages):
        digit ^= key_bit(keys[0], m) ^ key_bit(keys[1], m)
        digits.append(digit)
    return digits


def key_bit(key: bytes, point: int) -> int:
    """One bit of a key's expansion, as "Keys" in docs/protocol.md computes it."""

    def number_at(position):
        return int.from_bytes(key[position : position + 16], "little")

    def G(name, node):
        seed = node & ~1
        aes = Cipher(algorithms.AES(b"pcbr keys: " + name), modes.ECB()).encryptor()
        return int.from_bytes(aes.update(seed.to_bytes(16, "little")), "little") ^ seed

    depth = (len(key) - 32) // 17
    node = number_at(0)
    for level in range(depth):
        side = ((point // 128) >> (depth - 1 - level)) & 1
        child = G(b"right" if side else b"left ", node)
        if node & 1:
            correction = number_at(16 + 17 * level)
            control = key[32 + 17 * level]
            child ^= correction | ((control >> side) & 1)
        node = child
    leaf = G(b"leaf ", node)
    if node & 1:
        leaf ^= number_at(len(key) - 16)
    return (leaf >> (point % 128)) & 1


def bucket(seed: int, buckets: int, message: int) -> int:
    """The bucket of a message, by SplitMix64."""
    z = (seed + (message + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB % 2**64
    z = z ^ (z >> 31)
    return ((z >> 32) * buckets) >> 32


def unpack(packed, width: int, count: int) -> list[int]:
    """The first `count` digits of `width` bits, least significant bit first."""
    bits = "".join(f"{byte:08b}"[::-1] for byte in bytes(packed))
    return [int(bits[i * width : (i + 1) * width][::-1], 2) for i in range(count)]


def pack(digits, width: int) -> np.ndarray:
    """The inverse of `unpack`, with the spare bits zero."""
    bits = "".join(f"{digit:0{width}b}"[::-1] for digit in digits)
    return np.array([int(bits[i : i + 8][::-1], 2) for i in range(0, len(bits), 8)], np.uint8)


def floor_and_ceiling(K: int, D: int) -> tuple[int, int]:
    """The paper's f and g: K / D rounded down, and rounded up."""
    return K // D, -(-K // D)


def rate(N: int, K: int, D: int) -> Fraction:
    """The best possible rate (Theorem 1), as the sum that its converse proof arrives at."""
    f, _ = floor_and_ceiling(K, D)
    return D / (sum(Fraction(D, N**j) for j in range(f)) + Fraction(K - D * f, N**f))


def subpacket_bounds(N: int, K: int, D: int) -> tuple[int, int]:
    """The lower and the upper bound on the number of subpackets (Theorem 2)."""
    _, g = floor_and_ceiling(K, D)
    return N**g // gcd(N**g, D * (N**g - 1) // (N - 1) + K - D * g), N**g


def partition(K: int, D: int) -> tuple[list[range], list[range]]:
    """The blocks of S1 and of S2, which alternate along the messages."""
    f, g = floor_and_ceiling(K, D)
    M = K - D * (g - 1)
    S1 = [range(level * D, level * D + M) for level in range(g)]
    S2 = [range(level * D + M, (level + 1) * D) for level in range(f)]
    return S1, S2


def symbol_counts(N: int, K: int, D: int) -> dict[tuple[int, ...], int]:
    """How many sums each server returns over each set U of messages: the paper's T_U.

    It is for D <= K/2. Sets without sums are left out, and smaller sets come first.
    """
    S1, S2 = partition(K, D)
    T = {}
    for k in range(1, len(S1) + 1):
        for blocks, count in (S1, (N - 1) ** (k - 1)), (S2, N * (N - 1) ** (k - 1)):
            for chosen in combinations(blocks, k):
                for U in zip(*chosen, strict=True):  # one from each block, congruent modulo D
                    T[U] = count
    return T


def queries(N: int, K: int, D: int, start: int) -> list[list[Symbol]]:
    """Each server's symbols for the block at `start`, before the private permutations."""
    if 2 * D <= K:
        return _short_block(N, K, D, start)
    return _long_block(N, K, D, start)


def _short_block(N: int, K: int, D: int, start: int) -> list[list[Symbol]]:
    W = range(start, start + D)
    used = Counter()

    def fresh(message: int) -> tuple[int, int]:
        used[message] += 1
        return message, used[message] - 1

    symbols = [{} for _ in range(N)]  # of each server, by support
    for U, T in symbol_counts(N, K, D).items():
        demand = [i for i in U if i in W]
        for n in range(N):
            if len(U) == 1 or not demand:
                symbols[n][U] = [tuple(fresh(i) for i in U) for _ in range(T)]
            else:
                (i,) = demand
                rest = tuple(j for j in U if j != i)
                known = [s for other in range(N) if other != n for s in symbols[other][rest]]
                symbols[n][U] = [tuple(sorted([fresh(i), *known[t]])) for t in range(T)]
    return [[symbol for some in server.values() for symbol in some] for server in symbols]


def _long_block(N: int, K: int, D: int, start: int) -> list[list[Symbol]]:
    _, g = floor_and_ceiling(K, D)
    share = N ** (g - 1)  # the paper's N; it leaves out D = K, where g is 1
    common = range(K - D, D)
    first = [[((i, n * share + t),) for i in common for t in range(share)] for n in range(N)]
    if D == K:
        return first
    remaining = [i for i in range(K) if i not in common]
    second = _short_block(N, 2 * K - 2 * D, K - D, start)
    return [
        first[n] + [tuple((remaining[i], index) for i, index in symbol) for symbol in second[n]]
        for n in range(N)
    ]
