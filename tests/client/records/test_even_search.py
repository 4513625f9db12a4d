"""The work of searching a block does not show how many records it holds."""

from contextlib import suppress

from pcbr.client.records import table
from pcbr.core.errors import MalformedTableError
from pcbr.core.formats.records import Header


class _CountingTag(bytes):
    comparisons = 0

    def __eq__(self, other):
        self.comparisons += 1
        return bytes(self) == other

    __hash__ = bytes.__hash__


def test_a_tag_is_compared_equally_often_in_every_block_even_a_malformed_one():
    header = Header(256, 1, 1, 0, bytes(32), False)
    wanted = b"\1" + b"w" * 16
    other = b"\1" + b"o" * 16
    counts = set()
    for payload in b"", wanted, other * 14, other + b"\x80\x80\x80":
        tag = _CountingTag(wanted[1:])
        with suppress(MalformedTableError):
            table._search((b"\0\0" + payload).ljust(256, b"\0"), tag, header)
        counts.add(tag.comparisons)
    assert len(counts) == 1
