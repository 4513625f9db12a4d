"""Collects a table's rows in arrays, and puts them in an order that the input's does not affect."""

import struct
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from hashlib import sha256
from itertools import pairwise

import numpy as np

from pcbr.core.errors import UsageError
from pcbr.core.formats.records import MAX_KEY_BYTES, MAX_VALUE_BYTES
from pcbr.core.geometry import Bytes, Numbers
from pcbr.core.verify import DIGEST_BYTES
from pcbr.services.datasets.records.rows import Row, shown
from pcbr.services.datasets.records.text import LineError

# Packing holds a table in memory, at about 200 bytes a record beside its keys and values.
MAX_RECORDS = 1 << 30
MAX_TEXT_BYTES = 256 << 30

_BYTES_AT_ONCE = 1 << 20  # each byte that is moved needs two positions of eight bytes
_ITEMS_AT_ONCE = 1 << 12


@dataclass(frozen=True)
class Strings:
    """Byte strings that lie anywhere in one buffer."""

    buffer: bytes
    starts: Numbers
    lengths: Numbers

    @classmethod
    def back_to_back(cls, buffer: bytearray, lengths: "array[int]") -> "Strings":
        sizes = np.array(lengths, np.int64)
        return cls(bytes(buffer), sizes.cumsum() - sizes, sizes)

    def __getitem__(self, number: int) -> bytes:
        start = int(self.starts[number])
        return self.buffer[start : start + int(self.lengths[number])]

    def in_lists(self) -> Iterator[list[bytes]]:
        """All strings in order, some thousands at a time."""
        buffer = self.buffer
        for first in range(0, len(self.starts), _ITEMS_AT_ONCE):
            starts = self.starts[first : first + _ITEMS_AT_ONCE]
            stops = starts + self.lengths[first : first + _ITEMS_AT_ONCE]
            bounds = zip(starts.tolist(), stops.tolist(), strict=True)
            yield [buffer[start:stop] for start, stop in bounds]

    def select(self, numbers: Numbers) -> "Strings":
        return Strings(self.buffer, self.starts[numbers], self.lengths[numbers])

    def copy_to(self, target: Bytes, positions: Numbers) -> None:
        """Write each string into `target` at its position."""
        source = np.frombuffer(self.buffer, np.uint8)
        ends = self.lengths.cumsum()
        cuts = np.searchsorted(ends, np.arange(0, int(ends[-1]), _BYTES_AT_ONCE), "right")
        for first, stop in pairwise([*cuts.tolist(), len(ends)]):
            lengths = self.lengths[first:stop]
            within = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
            taken = source[np.repeat(self.starts[first:stop], lengths) + within]
            target[np.repeat(positions[first:stop], lengths) + within] = taken


@dataclass(frozen=True)
class Records:
    """Distinct records, in the order of their keys' unsalted hashes, and the hash of them all."""

    keys: Strings
    values: Strings
    salt: bytes

    def __len__(self) -> int:
        return len(self.keys.lengths)


def collect(rows: Iterable[Row], ignore_case: bool) -> Records:
    """Read all rows. A repeated record counts once, and a key with two values is an error."""
    keys, values, lines = _read(rows, ignore_case)
    digests = hash_each(b"", keys)
    order = order_of(digests[:, :8].copy().view(">u8")[:, 0], digests)
    digests = digests[order]
    is_repeat = np.append(False, (digests[1:] == digests[:-1]).all(axis=1))
    for position in np.flatnonzero(is_repeat).tolist():
        one, other = sorted(order[position - 1 : position + 1].tolist())
        if values[one] != values[other]:
            case = ", in some case," if ignore_case else ""
            raise LineError(
                lines[other],
                f"its key {shown(keys[other].decode())}{case} has another value on line "
                f"{lines[one]}; remove one of the two",
            )
    distinct = order[~is_repeat]
    values = values.select(distinct)
    return Records(keys.select(distinct), values, _salt(digests[~is_repeat], values, ignore_case))


def hash_each(salt: bytes, keys: Strings) -> Bytes:
    """SHA-256 of the salt and each key, one to a row."""
    digests = bytearray()
    for some_keys in keys.in_lists():
        digests += b"".join([sha256(salt + key).digest() for key in some_keys])
    return np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_BYTES)


def order_of(leading: np.ndarray, rest: Bytes) -> Numbers:
    """The order by `leading`, and among equals by the bytes of `rest`. Equals should be few."""
    order = np.argsort(leading.astype(np.uint64))
    ties = np.diff(leading[order].astype(np.uint64)) == 0
    tied = np.flatnonzero(np.append(ties, False) | np.append(False, ties))
    words = np.ascontiguousarray(rest[order[tied]]).view(">u8")
    order[tied] = order[tied][np.lexsort([*words.T[::-1], leading[order[tied]]])]
    return order


def _read(rows: Iterable[Row], ignore_case: bool) -> tuple[Strings, Strings, "array[int]"]:
    """The keys, the values and the line numbers, in the file's order."""
    keys = bytearray()
    values = bytearray()
    key_lengths = array("I")
    value_lengths = array("I")
    lines = array("Q")
    for line, key_text, value_text in rows:
        try:
            key = key_text.encode()
            value = value_text.encode()
        except UnicodeEncodeError:
            raise LineError(line, "it is not UTF-8; save the table as UTF-8") from None
        if not 1 <= len(key) <= MAX_KEY_BYTES:
            raise LineError(line, f"a key has 1 to {MAX_KEY_BYTES:,} bytes, not {len(key):,}")
        if len(value) > MAX_VALUE_BYTES:
            raise LineError(line, "its value is longer than 1 MiB; pack such values as files")
        keys += key
        values += value
        key_lengths.append(len(key))
        value_lengths.append(len(value))
        lines.append(line)
        if not len(lines) % _ITEMS_AT_ONCE:
            _check_size(len(lines), len(keys) + len(values))
    if not lines:
        raise UsageError("the table has no records; a dataset must hold at least one")
    if ignore_case:
        keys = keys.lower()
    return (
        Strings.back_to_back(keys, key_lengths),
        Strings.back_to_back(values, value_lengths),
        lines,
    )


def _check_size(records: int, text_bytes: int) -> None:
    if records > MAX_RECORDS or text_bytes > MAX_TEXT_BYTES:
        raise UsageError(f"a table has at most {MAX_RECORDS:,} records and 256 GiB; split it")


def _salt(key_digests: Bytes, values: Strings, ignore_case: bool) -> bytes:
    """A hash of all records, so that nobody can choose keys that crowd one home."""
    joined = np.empty(values.lengths.sum(), np.uint8)
    values.copy_to(joined, values.lengths.cumsum() - values.lengths)
    salt = sha256(struct.pack("<?Q", ignore_case, len(key_digests)))
    for part in key_digests, values.lengths.astype("<u4"), joined:
        salt.update(part.data)
    return salt.digest()
