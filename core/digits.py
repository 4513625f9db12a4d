"""Digits of one to four bits, packed least significant bit first.

Eight digits fill `width` bytes exactly, so both directions work on 64-bit words of eight digits.
"""

import numpy as np

from pcbr.core.geometry import Bytes, Numbers, ceil_div

# Each round joins neighbouring fields: (bits from one field to the next, the even fields).
_ROUNDS = ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0x00000000FFFFFFFF))


def packed_bytes(count: int, width: int) -> int:
    return ceil_div(count * width, 8)


def pack(digits: Bytes, width: int) -> Bytes:
    if width == 1:
        return np.packbits(digits, bitorder="little")
    words = np.zeros(ceil_div(len(digits), 8), "<u8")
    words.view(np.uint8)[: len(digits)] = digits
    for stride, even in _ROUNDS:
        low = words & np.uint64(even)
        words ^= low
        words >>= np.uint64(stride - stride // 8 * width)
        words |= low
    fields = words.view([("used", f"V{width}"), ("spare", f"V{8 - width}")])
    return fields["used"].copy().view(np.uint8)[: packed_bytes(len(digits), width)]


def unpack(packed: Bytes, width: int, first: int, count: int) -> Bytes:
    """The digits from `first` to `first + count`, one to a byte."""
    skip = first % 8
    groups = ceil_div(skip + count, 8)
    window = packed[first // 8 * width :][: groups * width]
    if width == 1:
        return np.unpackbits(window, bitorder="little")[skip : skip + count]
    padded = np.zeros(groups * width + 8, np.uint8)
    padded[: len(window)] = window
    words = np.ndarray(groups, "<u8", padded, strides=width) & np.uint64((1 << 8 * width) - 1)
    for stride, even in reversed(_ROUNDS):
        bits = stride // 8 * width
        low = words & np.uint64(even // ((1 << stride) - 1) * ((1 << bits) - 1))
        words ^= low
        words <<= np.uint64(stride - bits)
        words |= low
    digits: Bytes = words.view(np.uint8)
    return digits[skip : skip + count]


def replace(packed: Bytes, width: int, first: int, digits: Bytes) -> Bytes:
    """A copy of `packed` with `digits` in place from digit `first` on."""
    skip = first % 8
    window = unpack(packed, width, first - skip, ceil_div(skip + len(digits), 8) * 8)
    window[skip : skip + len(digits)] = digits
    result = packed.copy()
    target = result[first // 8 * width :][: len(window) // 8 * width]
    target[:] = pack(window, width)[: len(target)]
    return result


def take(packed: Bytes, width: int, positions: Numbers) -> Bytes:
    """The digits at scattered positions."""
    low, high, shifts = _locate(width, positions)
    pairs = packed[low] | packed[high].astype(np.int64) << 8
    return (pairs >> shifts & (1 << width) - 1).astype(np.uint8)


def flip(packed: Bytes, width: int, positions: Numbers, changes: Bytes) -> Bytes:
    """A copy of `packed` in which the digit at each position is XORed with its change."""
    low, high, shifts = _locate(width, positions)
    pairs, result = changes.astype(np.int64) << shifts, packed.copy()
    np.bitwise_xor.at(result, low, pairs.astype(np.uint8))
    np.bitwise_xor.at(result, high, (pairs >> 8).astype(np.uint8))
    return result


def _locate(width: int, positions: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """The bytes in which digits begin and end, and their first bits there."""
    bits = positions * width
    return bits >> 3, (bits + width - 1) >> 3, bits & 7
