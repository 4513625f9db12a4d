"""Looks keys up in one version of a table of records.

Every look-up is one block of the same length, whether its key is present, absent or repeated.
"""

from collections.abc import Iterable
from copy import copy
from time import perf_counter, sleep

from pcbr.client.retrieval.retriever import Retriever
from pcbr.core.errors import MalformedTableError, UsageError
from pcbr.core.formats.records import MAX_KEY_BYTES, Header, find_value

Key = str | bytes

_SEARCH_SECONDS_PER_BYTE = 50e-9  # about what a search takes


class RecordTable:
    """The look-ups of one version. Threads may share it."""

    def __init__(self, retriever: Retriever) -> None:
        self._retriever = retriever
        self._header: Header | None = None

    def lookup(self, key: Key) -> bytes | None:
        """A key's value. Look-ups that arrive together share a batch."""
        checked = _as_bytes(key)
        header = self._read_header()
        start, tag = header.locate(checked)
        span = self._retriever.geometry.block(start, header.block_length)
        return _search(self._retriever.fetch(span), tag, header)

    def lookup_many(self, keys: Iterable[Key]) -> list[bytes | None]:
        """The value of each key. Every key is checked before any is sent.

        A table can be malformed for some keys only. That error is raised after the last batch.
        Otherwise the batch at which the calls stopped would show where such a key stood.
        """
        if isinstance(keys, str | bytes):
            raise UsageError("give the keys as a list, or use lookup for one")
        checked = [_as_bytes(key) for key in keys]
        header = self._read_header()
        places = [header.locate(key) for key in checked]
        geometry = self._retriever.geometry
        spans = [geometry.block(place.start, header.block_length) for place in places]

        values = []
        failure = None
        for place, block in zip(places, self._retriever.fetch_many(spans), strict=True):
            try:
                values.append(_search(block, place.tag, header))
            except MalformedTableError as error:
                failure = copy(error)  # without its traceback, which would keep the keys
        if failure:
            raise copy(failure)
        return values

    def _read_header(self) -> Header:
        if self._header is None:
            geometry = self._retriever.geometry
            self._header = Header.parse(self._retriever.fetch(geometry.block(0, 1)), geometry)
        return self._header


def _search(block: bytes, tag: bytes, header: Header) -> bytes | None:
    """Search a block, with work and in a time that follow from its size alone.

    A server knows how many records each block holds. The wait by itself would not hide that number,
    since the waits of several threads overlap.
    """
    budget_ends = perf_counter() + len(block) * _SEARCH_SECONDS_PER_BYTE
    try:
        return find_value(block, tag, header.message_bytes, evenly=True)
    finally:
        sleep(max(0, budget_ends - perf_counter()))


def _as_bytes(key: Key) -> bytes:
    """Check a key, and encode it. One that no table can hold is an error, and never "absent"."""
    if isinstance(key, str):
        try:
            key = key.encode("utf-8", "surrogateescape")
        except UnicodeEncodeError:
            raise UsageError("a key holds a lone surrogate; give its bytes instead") from None
    if not isinstance(key, bytes):
        raise UsageError(
            f"a key is str or bytes, not {type(key).__name__}; give it as it was packed"
        )
    if not 1 <= len(key) <= MAX_KEY_BYTES:
        raise UsageError(f"a key has 1 to {MAX_KEY_BYTES:,} bytes, not {len(key):,}")
    return key
