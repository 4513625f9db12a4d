"""Digits of one to four bits, packed least significant bit first.

Eight digits fill `width` bytes exactly, so both directions work on 64-bit words of eight digits.
"""

import numpy as np

from pcbr.core.geometry import Bytes, Numbers, ceil_div

# Packing takes three rounds, each of which joins every pair of neighbouring fields in a word.
# A round is (the bits from one field to the next, a mask of the first field of each pair).
_ROUNDS = ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0x00000000FFFFFFFF))


def packed_bytes(count: int, width: int) -> int:
    return ceil_div(count * width, 8)


def clear_spare_bits(packed: Bytes, count: int, width: int) -> None:
    """Zero, in place, the bits of the last byte that follow the last of `count` digits."""
    packed[-1] &= 0xFF >> spare_bits(count, width)


def spare_bits(count: int, width: int) -> int:
    """How many bits of the last byte belong to no digit."""
    return -(count * width) % 8


def pack(digits: Bytes, width: int) -> Bytes:
    """Pack digits that are given one to a byte, into `width` bits each."""
    if width == 1:
        return np.packbits(digits, bitorder="little")
    words = np.zeros(ceil_div(len(digits), 8), "<u8")
    words.view(np.uint8)[: len(digits)] = digits
    for stride, first_fields in _ROUNDS:
        field_bits = stride // 8 * width
        staying = words & np.uint64(first_fields)
        words ^= staying
        words >>= np.uint64(stride - field_bits)
        words |= staying
    parts = words.view([("used", f"V{width}"), ("spare", f"V{8 - width}")])
    packed = parts["used"].copy().view(np.uint8)
    return packed[: packed_bytes(len(digits), width)]


def unpack(packed: Bytes, width: int, first: int, count: int) -> Bytes:
    """Return the digits from `first` to `first + count`, one to a byte."""
    first_group, skip = divmod(first, 8)
    groups = ceil_div(skip + count, 8)
    window = packed[first_group * width : (first_group + groups) * width]
    if width == 1:
        return np.unpackbits(window, bitorder="little")[skip : skip + count]

    # Read a whole word at the start of each group, and mask off what belongs to later groups.
    padded = np.zeros(groups * width + 8, np.uint8)
    padded[: len(window)] = window
    overlapping = np.ndarray(groups, "<u8", padded, strides=width)
    words = overlapping & np.uint64(_ones(8 * width))
    for stride, first_fields in reversed(_ROUNDS):
        field_bits = stride // 8 * width
        lowest_bit_of_each_pair = first_fields // _ones(stride)
        staying = words & np.uint64(lowest_bit_of_each_pair * _ones(field_bits))
        words ^= staying
        words <<= np.uint64(stride - field_bits)
        words |= staying
    digits: Bytes = words.view(np.uint8)
    return digits[skip : skip + count]


def replace(packed: Bytes, width: int, first: int, digits: Bytes) -> Bytes:
    """Return a copy of `packed` with `digits` in place from digit `first` on."""
    first_group, skip = divmod(first, 8)
    groups = ceil_div(skip + len(digits), 8)
    window = unpack(packed, width, first_group * 8, groups * 8)
    window[skip : skip + len(digits)] = digits
    result = packed.copy()
    target = result[first_group * width : (first_group + groups) * width]
    target[:] = pack(window, width)[: len(target)]
    return result


def take(packed: Bytes, width: int, positions: Numbers) -> Bytes:
    """Return the digits at scattered positions, one to a byte."""
    first_bytes, last_bytes, shifts = _locate(width, positions)
    byte_pairs = packed[first_bytes] | (packed[last_bytes].astype(np.int64) << 8)
    return ((byte_pairs >> shifts) & _ones(width)).astype(np.uint8)


def flip(packed: Bytes, width: int, positions: Numbers, changes: Bytes) -> Bytes:
    """Return a copy of `packed` in which the digit at each position is XORed with its change."""
    first_bytes, last_bytes, shifts = _locate(width, positions)
    byte_pairs = changes.astype(np.int64) << shifts
    result = packed.copy()
    np.bitwise_xor.at(result, first_bytes, byte_pairs.astype(np.uint8))
    np.bitwise_xor.at(result, last_bytes, (byte_pairs >> 8).astype(np.uint8))
    return result


def _locate(width: int, positions: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Return the byte in which each digit begins, the one in which it ends, and its first bit."""
    first_bits = positions * width
    last_bits = first_bits + width - 1
    return first_bits >> 3, last_bits >> 3, first_bits & 7


def _ones(bits: int) -> int:
    return (1 << bits) - 1
