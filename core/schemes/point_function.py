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

from pcbr.core.geometry import Bytes, ceil_div
from pcbr.core.query import KEY_LEVEL_BYTES, KEY_NODE_BYTES, LEAF_BITS, key_depth
from pcbr.core.schemes.randomness import Randomness

Words = NDArray[np.uint64]  # nodes or leaves, with two little-endian words on the last axis
Encrypt = Callable[[bytes], bytes]

# The fixed, public AES keys that lead from a seed to its two children, and to its leaf.
LEFT = b"pcbr keys: left "
RIGHT = b"pcbr keys: right"
LEAF = b"pcbr keys: leaf "

_SEED = (1 << 128) - 2  # the mask that clears a node's control bit
_SEED_WORDS = np.array([_SEED % (1 << 64), _SEED >> 64], "<u8")


def _cipher(key: bytes) -> Encrypt:
    # Imported here, since it would add a tenth to the start of every command.
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.ECB()).encryptor().update


def _node_bytes(node: int) -> bytes:
    return node.to_bytes(KEY_NODE_BYTES, "little")


def _step(cipher: Encrypt, seed: int) -> int:
    """Return AES(seed) XOR seed."""
    encrypted = int.from_bytes(cipher(_node_bytes(seed)), "little")
    return encrypted ^ seed


def _steps(cipher: Encrypt, seeds: Words) -> Words:
    """Do `_step` for a whole array of seeds."""
    encrypted: Words = np.frombuffer(cipher(seeds.tobytes()), "<u8").reshape(seeds.shape)
    return encrypted ^ seeds


def make_keys(point: int, messages: int, randomness: Randomness) -> list[bytes]:
    """Make the two servers' keys for a point from 0 to `messages`.

    A key is its own root, followed by corrections that both keys share: 17 bytes for each level,
    and 16 for the leaves. They make the two trees equal everywhere off the path to the point.
    """
    sides = [_cipher(LEFT), _cipher(RIGHT)]
    leaf_number, bit_in_leaf = divmod(point, LEAF_BITS)
    roots = [(randomness.root() & _SEED) | control for control in (0, 1)]
    nodes = roots  # each server's node on the path
    corrections = b""
    for level in reversed(range(key_depth(messages))):
        on_path = (leaf_number >> level) & 1
        off_path = 1 - on_path
        children = [[_step(side, node & _SEED) for side in sides] for node in nodes]
        differences = [one ^ other for one, other in zip(*children, strict=True)]

        # Once corrected, the children off the path are equal, and those on it differ in control.
        seed_correction = differences[off_path] & _SEED
        controls = [(differences[side] & 1) ^ (side == on_path) for side in (0, 1)]
        control_byte = controls[0] | (controls[1] << 1)
        corrections += _node_bytes(seed_correction) + bytes([control_byte])

        # A correction applies where the parent's control bit is set: a product, not a branch.
        correction = seed_correction | controls[on_path]
        nodes = [
            own_children[on_path] ^ (correction * (node & 1))
            for own_children, node in zip(children, nodes, strict=True)
        ]

    leaf_cipher = _cipher(LEAF)
    leaves = [_step(leaf_cipher, node & _SEED) for node in nodes]
    corrections += _node_bytes(leaves[0] ^ leaves[1] ^ (1 << bit_in_leaf))
    return [_node_bytes(root) + corrections for root in roots]


def expand_keys(keys: Sequence[bytes], messages: int) -> Words:
    """Return, for each key, the leaves that cover the messages: one bit for each message."""
    sides = [_cipher(LEFT), _cipher(RIGHT)]
    depth = key_depth(messages)
    stored = np.frombuffer(b"".join(keys), np.uint8).reshape(len(keys), -1)
    corrections = _level_corrections(stored, depth)
    nodes = stored[:, None, :KEY_NODE_BYTES].copy().view("<u8")  # by key, node and word
    for level in range(depth):
        seeds = nodes & _SEED_WORDS
        controls = _control_bits(nodes)
        children = np.empty((*nodes.shape[:2], 2, 2), "<u8")  # by key, parent, side and word
        for side, cipher in enumerate(sides):
            correction = corrections[:, None, level, side]
            np.bitwise_xor(_steps(cipher, seeds), controls * correction, out=children[:, :, side])
        messages_below_child = LEAF_BITS << (depth - 1 - level)
        needed = ceil_div(messages, messages_below_child)
        nodes = children.reshape(len(keys), -1, 2)[:, :needed]
    leaf_correction = stored[:, None, -KEY_NODE_BYTES:].copy().view("<u8")
    leaves = _steps(_cipher(LEAF), nodes & _SEED_WORDS)
    leaves ^= _control_bits(nodes) * leaf_correction
    return leaves


def _level_corrections(stored: Bytes, depth: int) -> Words:
    """Unpack the correction for the left and the right child at each level of each key.

    `stored` has one key in each row. The result is indexed by key, level, side and 64-bit word.
    Both sides share a seed correction, and each has its own control correction in the lowest bit.
    """
    levels = stored[:, KEY_NODE_BYTES:-KEY_NODE_BYTES].reshape(len(stored), depth, KEY_LEVEL_BYTES)
    seed_corrections = levels[:, :, None, :KEY_NODE_BYTES]
    control_bytes = levels[:, :, KEY_NODE_BYTES:]
    corrections = np.repeat(seed_corrections, 2, axis=2).view("<u8")
    corrections[..., 0] |= (control_bytes >> np.arange(2, dtype=np.uint8)) & 1
    return corrections


def _control_bits(nodes: Words) -> Words:
    return nodes[..., :1] & np.uint64(1)
