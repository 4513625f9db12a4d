"""A distributed point function (Boyle, Gilboa and Ishai, 2016), with leaves of 128 bits.

Two keys expand to bit strings that differ at one point alone, and either key by itself looks
random to whoever cannot break AES. A node is 16 bytes: its lowest bit is the control bit, and the
rest is its seed. Three slips would leave the bits right and give the point away:

- A cipher with a fixed key can be run backwards. So every step, leaves too, is AES(s) XOR s.
- The control bit must be cleared from seeds and from corrections, or it shows the path.
- Every key needs a root of its own from the operating system.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pcbr.core.geometry import ceil_div
from pcbr.core.query import LEAF_BITS, key_depth
from pcbr.core.schemes.randomness import Randomness

Words = NDArray[np.uint64]  # nodes or leaves, with two little-endian words on the last axis
QuerySet = Callable[[bytes], bytes]

LEFT, RIGHT, LEAF = b"pcbr keys: left ", b"pcbr keys: right", b"pcbr keys: leaf "

_SEED = (1 << 128) - 2
_SEED_WORDS = np.array([_SEED % (1 << 64), _SEED >> 64], "<u8")


def _cipher(key: bytes) -> QuerySet:
    # Imported here, since it would add a tenth to the start of every command.
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update


def _step(cipher: QuerySet, seed: int) -> int:
    return int.from_bytes(cipher(seed.to_bytes(16, "little")), "little") ^ seed


def _steps(cipher: QuerySet, seeds: Words) -> Words:
    encrypted: Words = np.frombuffer(cipher(seeds.tobytes()), "<u8").reshape(seeds.shape)
    return encrypted ^ seeds


def make_keys(point: int, messages: int, randomness: Randomness) -> list[bytes]:
    """For a point from 0 to `messages`: the root, 17 bytes for each level, and the leaves' 16."""
    left, right, leaf = map(_cipher, (LEFT, RIGHT, LEAF))
    roots = nodes = [randomness.root() & _SEED | party for party in (0, 1)]
    shared = b""
    for level in reversed(range(key_depth(messages))):
        turn = point // LEAF_BITS >> level & 1
        children = [[_step(side, node & _SEED) for side in (left, right)] for node in nodes]
        apart = [one ^ other for one, other in zip(*children, strict=True)]
        correction = apart[1 - turn] & _SEED
        controls = [apart[side] & 1 ^ (side == turn) for side in (0, 1)]
        shared += correction.to_bytes(16, "little") + bytes([controls[0] | controls[1] << 1])
        nodes = [
            own[turn] ^ (correction | controls[turn]) * (node & 1)
            for own, node in zip(children, nodes, strict=True)
        ]
    one, other = (_step(leaf, node & _SEED) for node in nodes)
    shared += (one ^ other ^ 1 << point % LEAF_BITS).to_bytes(16, "little")
    return [root.to_bytes(16, "little") + shared for root in roots]


def expand_keys(keys: Sequence[bytes], messages: int) -> Words:
    """For each key, the leaves that cover the messages."""
    sides, depth = [_cipher(LEFT), _cipher(RIGHT)], key_depth(messages)
    stored = np.frombuffer(b"".join(keys), np.uint8).reshape(len(keys), -1)
    levels = stored[:, 16:-16].reshape(len(keys), depth, 17)
    corrections = np.repeat(levels[:, :, None, :16], 2, axis=2).view("<u8")  # key, level, side
    corrections[..., 0] |= levels[:, :, 16:] >> np.arange(2, dtype=np.uint8) & 1
    nodes = stored[:, None, :16].copy().view("<u8")
    for level in range(depth):
        seeds, controls = nodes & _SEED_WORDS, nodes[..., :1] & np.uint64(1)
        children = np.empty((*nodes.shape[:2], 2, 2), "<u8")
        for side, cipher in enumerate(sides):
            correction = corrections[:, None, level, side]
            np.bitwise_xor(_steps(cipher, seeds), controls * correction, out=children[:, :, side])
        needed = ceil_div(messages, LEAF_BITS << depth - 1 - level)
        nodes = children.reshape(len(keys), -1, 2)[:, :needed]
    last = stored[:, None, -16:].copy().view("<u8")
    leaves = _steps(_cipher(LEAF), nodes & _SEED_WORDS)
    leaves ^= (nodes[..., :1] & np.uint64(1)) * last
    return leaves
