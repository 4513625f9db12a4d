"""Message sizes, blocks and byte ranges."""

from itertools import product

import pytest

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
SMALL = [Geometry(*sizes) for sizes in product((1, 2, 7, 12, 13), (1, 2, 3, 4, 16))]


def kept(geometry, span):
    """What a client returns for a span of the dataset 1, 2, 3, ..."""
    size = geometry.message_bytes
    stored = bytes(range(1, geometry.data_bytes + 1)).ljust(geometry.messages * size, b"\0")
    assert 0 <= span.start <= geometry.messages - span.block_length
    block = stored[span.start * size : (span.start + span.block_length) * size]
    assert 0 <= span.keep.start <= span.keep.stop <= len(block)
    return block[span.keep.start : span.keep.stop]


@pytest.mark.parametrize("geometry", SMALL, ids=repr)
def test_a_byte_range_is_a_slice_whose_block_length_ignores_the_offset(geometry):
    data, size = bytes(range(1, geometry.data_bytes + 1)), geometry.message_bytes
    for length, disguise in product(range(20), (0, 6)):
        asked = max(length, disguise, 1)
        touched = max((offset + asked - 1) // size + 1 for offset in range(size))
        for offset in [*range(20), 1 << 70]:
            span = geometry.byte_range(offset, length, disguise)
            assert kept(geometry, span) == data[offset : offset + length]
            assert span.block_length == min(touched, geometry.messages)


@pytest.mark.parametrize("geometry", SMALL, ids=repr)
def test_a_block_is_whole_messages_without_the_final_padding(geometry):
    data, size = bytes(range(1, geometry.data_bytes + 1)), geometry.message_bytes
    for count in range(1, geometry.messages + 1):
        for start in range(geometry.messages - count + 1):
            span = geometry.block(start, count)
            assert (span.start, span.block_length) == (start, count)
            assert kept(geometry, span) == data[start * size : (start + count) * size]


def test_offsets_beyond_four_gibibytes():
    span = Geometry(8 * GIB, MIB).byte_range(5 * GIB + 3, 10)
    assert (span.start, span.block_length, span.keep) == (5120, 2, range(3, 13))


@pytest.mark.parametrize(
    ("start", "count", "complaint"),
    [(-1, 2, "from 0 to 3"), (4, 2, "from 0 to 3"), (0, 0, "not 0"), (0, 6, "not 6")],
)
def test_a_block_out_of_range(start, count, complaint):
    with pytest.raises(UsageError, match=complaint):
        Geometry(50, 10).block(start, count)


@pytest.mark.parametrize(("offset", "length"), [(-1, 0), (0, -1)])
def test_a_negative_range(offset, length):
    with pytest.raises(UsageError, match="negative"):
        Geometry(50, 10).byte_range(offset, length)


@pytest.mark.parametrize(
    ("data_bytes", "message_bytes"),
    [
        (1, 4 * KIB),
        (256 * MIB, 4 * KIB),
        (256 * MIB + 1, 8 * KIB),
        (GIB, 16 * KIB),
        (64 * GIB, MIB),
        (64 * GIB + 1, MIB),
        (16384 * GIB, MIB),
    ],
)
def test_the_default_message_size(data_bytes, message_bytes):
    assert Geometry.choose(data_bytes) == Geometry(data_bytes, message_bytes)


def test_sizes_at_the_limits():
    assert Geometry.choose(1 << 24, 1).messages == 1 << 24
    assert Geometry.choose(1, 64 * MIB).messages == 1


@pytest.mark.parametrize(
    ("data_bytes", "message_bytes", "complaint"),
    [
        (0, None, "at least one byte"),
        (1, 0, "1 byte to 64 MiB"),
        (1, 64 * MIB + 1, "1 byte to 64 MiB"),
        ((1 << 24) + 1, 1, "at least 2 bytes"),
    ],
)
def test_sizes_beyond_the_limits(data_bytes, message_bytes, complaint):
    with pytest.raises(UsageError, match=complaint):
        Geometry.choose(data_bytes, message_bytes)
