"""Chooses a table's sizes and lays its records out, as core/formats/records.py reads them.

All arithmetic is on integers, so that every machine makes the same table.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pcbr.core.errors import UsageError
from pcbr.core.formats import records as layout
from pcbr.core.formats.records import NO_RECORD, OFFSET_BYTES, TAG_BYTES, Header
from pcbr.core.geometry import MAX_MESSAGES, Bytes, Numbers, ceil_div
from pcbr.services.datasets.records.collecting import Records, hash_each, order_of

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
    def cost(self) -> int:
        """One look-up's bytes with two servers, and their reading time counted in such bytes."""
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
    hashes = digests[:, :4].copy().view(">u4")[:, 0].astype(np.int64)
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

    homes = hashes * sizes.home_messages >> 32
    tag_starts = tags[:, :4].copy().view(">u4")[:, 0]
    order = order_of(homes << 32 | tag_starts, tags)
    payload_bytes = sizes.message_bytes - OFFSET_BYTES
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
    total_bytes = int(record_bytes.sum())
    longest_bytes = int(record_bytes.max())

    hopes = []  # each with the shortest block that it could have
    for size, percent in product(
        [message_bytes] if message_bytes else _MESSAGE_SIZES, _LOAD_PERCENTS
    ):
        payload_bytes = size - OFFSET_BYTES
        home_messages = ceil_div(100 * total_bytes, percent * payload_bytes)
        shortest_block = max(min(2, home_messages), ceil_div(longest_bytes, payload_bytes))
        hopes.append(_Sizes(size, home_messages, shortest_block))

    best = None
    for hope in sorted(hopes, key=lambda sizes: (sizes.cost, sizes)):
        if best and hope.cost >= best.cost:
            break
        if not hope.is_within_limits:
            continue
        block_length = _longest_reach(hashes, record_bytes, hope)
        sizes = _Sizes(hope.message_bytes, hope.home_messages, block_length)
        if sizes.is_within_limits and (not best or sizes.cost < best.cost):
            best = sizes
    if not best:
        raise UsageError(
            "a look-up would take more than 16 MiB, or the table more than 2^24 messages; pack "
            "long values as files, or choose another --message-size"
        )
    return best


def _longest_reach(hashes: Numbers, record_bytes: Numbers, sizes: _Sizes) -> int:
    """The most messages from any record's home to its last byte."""
    payload_bytes = sizes.message_bytes - OFFSET_BYTES
    home_positions = (hashes * sizes.home_messages >> 32) * payload_bytes
    ends = _positions(home_positions, record_bytes) + record_bytes
    return ceil_div(int((ends - home_positions).max()), payload_bytes)


def _positions(home_positions: Numbers, record_bytes: Numbers) -> Numbers:
    """Where each record begins: at its home, or right after the one before it if that is later."""
    without_gaps = record_bytes.cumsum() - record_bytes
    gaps_so_far = np.maximum.accumulate(home_positions - without_gaps)
    positions: Numbers = without_gaps + gaps_so_far
    return positions


def _length_bytes(value_lengths: Numbers) -> Numbers:
    """The bytes that each length takes. It is stored plus one, with seven bits in a byte."""
    stored = value_lengths + 1
    return np.ones_like(stored) + (stored >= 1 << 7) + (stored >= 1 << 14)


def _write_records(stream: Bytes, positions: Numbers, tags: Bytes, records: Records) -> None:
    stored = records.values.lengths + 1
    length_bytes = _length_bytes(records.values.lengths)
    for place in range(int(length_bytes.max())):
        longer = length_bytes > place
        more_follow = length_bytes[longer] > place + 1
        stream[positions[longer] + place] = (stored[longer] >> 7 * place & 0x7F) | more_follow << 7
    tag_positions = positions + length_bytes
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
