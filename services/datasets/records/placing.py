"""Chooses a table's sizes and lays its records out, as core/formats/records.py reads them.

All arithmetic is on integers, so that every machine makes the same table.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pcbr.core.errors import UsageError
from pcbr.core.formats import records as layout
from pcbr.core.formats.records import NO_RECORD, OFFSET_BYTES, TAG_BYTES, Header
from pcbr.core.geometry import MAX_MESSAGES, Bytes, Numbers, ceil_div
from pcbr.services.datasets.records.collecting import (
    Records,
    hash_each,
    leading_integers,
    sort_order,
    starts_back_to_back,
)

_MESSAGE_SIZES = [1 << power for power in range(8, 17)]
_LOAD_PERCENTS = 90, 85, 80, 70, 60, 50  # how much of the home messages the records fill
_SCANNED_BYTES_PER_WIRE_BYTE = 2000  # what a server reads while a home link moves one byte


@dataclass(frozen=True, order=True)
class _Sizes:
    message_bytes: int
    home_messages: int
    block_length: int

    @property
    def messages(self) -> int:
        return self.home_messages + self.block_length

    @property
    def payload_bytes(self) -> int:
        """The room for records in one message."""
        return self.message_bytes - OFFSET_BYTES

    @property
    def cost(self) -> int:
        """The cost of one look-up from two servers, in bytes on the wire.

        A server's time to read the table counts as the bytes that a link would move meanwhile.
        """
        download = 2 * self.block_length * self.message_bytes
        upload = 2 * ceil_div(self.messages, 8)
        reading = self.messages * self.message_bytes // _SCANNED_BYTES_PER_WIRE_BYTE
        return download + upload + reading

    @property
    def is_within_limits(self) -> bool:
        block_bytes = self.block_length * self.message_bytes
        return self.messages <= MAX_MESSAGES and block_bytes <= layout.MAX_BLOCK_BYTES


def build_table(
    records: Records, ignore_case: bool, message_bytes: int | None
) -> tuple[Header, Bytes]:
    """The table's header, and all its messages, one to a row."""
    digests = hash_each(records.salt, records.keys)
    hashes = leading_integers(digests, 4).astype(np.int64)
    tags = digests[:, -TAG_BYTES:].copy()
    del digests
    record_bytes = _length_bytes(records.values.lengths) + TAG_BYTES + records.values.lengths
    sizes = _choose_sizes(hashes, record_bytes, message_bytes)
    header = Header(
        sizes.message_bytes,
        sizes.home_messages,
        sizes.block_length,
        len(records),
        records.salt,
        ignore_case,
    )

    homes = _homes(hashes, sizes)
    order = sort_order((homes << 32) | leading_integers(tags, 4), tags)  # by home, and then by tag
    payload_bytes = sizes.payload_bytes
    positions = np.empty(len(records), np.int64)
    positions[order] = _positions(homes[order] * payload_bytes, record_bytes[order])

    stream = np.zeros((sizes.messages - 1) * payload_bytes, np.uint8)
    _write_records(stream, positions, tags, records)
    messages = np.empty((sizes.messages, sizes.message_bytes), np.uint8)
    messages[0] = np.frombuffer(header.encode(), np.uint8)
    messages[1:, :OFFSET_BYTES] = _first_offsets(
        positions[order], sizes.messages - 1, payload_bytes
    )
    messages[1:, OFFSET_BYTES:] = stream.reshape(-1, payload_bytes)
    return header, messages


def _choose_sizes(hashes: Numbers, record_bytes: Numbers, message_bytes: int | None) -> _Sizes:
    """The message size and the load under which a look-up costs least."""
    by_hash = np.argsort(hashes)  # the order within one home does not change how far it reaches
    hashes = hashes[by_hash]
    record_bytes = record_bytes[by_hash]

    best = None
    for candidate in _candidates(record_bytes, message_bytes):
        if best and candidate.cost >= best.cost:
            break  # its true block can only cost more, and so can those of all later candidates
        if not candidate.is_within_limits:
            continue
        sizes = replace(candidate, block_length=_longest_reach(hashes, record_bytes, candidate))
        if sizes.is_within_limits and (not best or sizes.cost < best.cost):
            best = sizes
    if not best:
        raise UsageError(
            "a look-up would take more than 16 MiB, or the table more than 2^24 messages; pack "
            "long values as files, or choose another --message-size"
        )
    return best


def _candidates(record_bytes: Numbers, message_bytes: int | None) -> list[_Sizes]:
    """Every message size at every load, cheapest first, each with its shortest possible block."""
    total_bytes = int(record_bytes.sum())
    longest_bytes = int(record_bytes.max())
    message_sizes = [message_bytes] if message_bytes else _MESSAGE_SIZES
    candidates = []
    for size, percent in product(message_sizes, _LOAD_PERCENTS):
        payload_bytes = size - OFFSET_BYTES
        home_messages = ceil_div(100 * total_bytes, percent * payload_bytes)
        shortest_block = max(min(2, home_messages), ceil_div(longest_bytes, payload_bytes))
        candidates.append(_Sizes(size, home_messages, shortest_block))
    return sorted(candidates, key=lambda sizes: (sizes.cost, sizes))


def _homes(hashes: Numbers, sizes: _Sizes) -> Numbers:
    """The home of each 32-bit hash, counted from the message after the header."""
    return (hashes * sizes.home_messages) >> 32


def _longest_reach(hashes: Numbers, record_bytes: Numbers, sizes: _Sizes) -> int:
    """The most messages from any record's home to its last byte."""
    home_positions = _homes(hashes, sizes) * sizes.payload_bytes
    ends = _positions(home_positions, record_bytes) + record_bytes
    return ceil_div(int((ends - home_positions).max()), sizes.payload_bytes)


def _positions(home_positions: Numbers, record_bytes: Numbers) -> Numbers:
    """Where each record begins: at its home, or right after the one before it if that is later."""
    without_gaps = starts_back_to_back(record_bytes)
    gaps_so_far = np.maximum.accumulate(home_positions - without_gaps)
    positions: Numbers = without_gaps + gaps_so_far
    return positions


def _length_bytes(value_lengths: Numbers) -> Numbers:
    """The bytes that each length takes. It is stored plus one, with seven bits in a byte."""
    stored = value_lengths + 1
    return np.ones_like(stored) + (stored >= 1 << 7) + (stored >= 1 << 14)


def _write_lengths(stream: Bytes, positions: Numbers, value_lengths: Numbers) -> None:
    """Write each length, plus one, in LEB128: first all first bytes, then all second ones."""
    stored = value_lengths + 1
    length_bytes = _length_bytes(value_lengths)
    for byte_number in range(int(length_bytes.max())):
        has_this_byte = length_bytes > byte_number
        seven_bits = (stored[has_this_byte] >> (7 * byte_number)) & 0x7F
        more_follow = length_bytes[has_this_byte] > byte_number + 1
        stream[positions[has_this_byte] + byte_number] = seven_bits | (more_follow << 7)


def _write_records(stream: Bytes, positions: Numbers, tags: Bytes, records: Records) -> None:
    """Write each record at its position: the value's length, the tag, and then the value."""
    _write_lengths(stream, positions, records.values.lengths)
    tag_positions = positions + _length_bytes(records.values.lengths)
    from_each_position = np.lib.stride_tricks.sliding_window_view(stream, TAG_BYTES, writeable=True)
    from_each_position[tag_positions] = tags
    records.values.copy_to(stream, tag_positions + TAG_BYTES)


def _first_offsets(ascending_positions: Numbers, messages: int, payload_bytes: int) -> Bytes:
    """For each message, the two bytes that say where its first record begins."""
    numbers, offsets = np.divmod(ascending_positions, payload_bytes)
    is_first = np.append(True, numbers[1:] != numbers[:-1])
    first_offsets = np.full(messages, NO_RECORD, "<u2")
    first_offsets[numbers[is_first]] = offsets[is_first]
    return first_offsets.view(np.uint8).reshape(-1, OFFSET_BYTES)
