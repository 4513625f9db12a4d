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
        return cls(bytes(buffer), starts_back_to_back(sizes), sizes)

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
        """Write each string into `target` at its position, about a MiB of them at a time."""
        source = np.frombuffer(self.buffer, np.uint8)
        ends = self.lengths.cumsum()
        cuts = np.searchsorted(ends, np.arange(0, int(ends[-1]), _BYTES_AT_ONCE), "right")
        for first, stop in pairwise([*cuts.tolist(), len(ends)]):
            lengths = self.lengths[first:stop]
            # These arrays have an element for each byte that is moved.
            string_starts = np.repeat(starts_back_to_back(lengths), lengths)
            offsets_in_string = np.arange(lengths.sum()) - string_starts
            moved = source[np.repeat(self.starts[first:stop], lengths) + offsets_in_string]
            target[np.repeat(positions[first:stop], lengths) + offsets_in_string] = moved


@dataclass(frozen=True)
class Records:
    """Distinct records, in the order of their keys' unsalted hashes. `salt` hashes them all."""

    keys: Strings
    values: Strings
    salt: bytes

    def __len__(self) -> int:
        return len(self.keys.lengths)


def collect(rows: Iterable[Row], ignore_case: bool) -> Records:
    """Read all rows. A repeated record counts once, and a key with two values is an error."""
    keys, values, line_numbers = _read(rows, ignore_case)
    digests = hash_each(b"", keys)
    order = sort_order(leading_integers(digests, 8), digests)
    digests = digests.take(order, axis=0)
    words = digests.view(np.uint64)  # compared several times as fast as bytes
    equals_the_next = (words[:-1] == words[1:]).all(axis=1)
    is_repeat = np.append(False, equals_the_next)
    for position in np.flatnonzero(is_repeat).tolist():
        earlier, later = sorted(order[position - 1 : position + 1].tolist())
        if values[earlier] != values[later]:
            case = ", in some case," if ignore_case else ""
            raise LineError(
                line_numbers[later],
                f"its key {shown(keys[later].decode())}{case} has another value on line "
                f"{line_numbers[earlier]}; remove one of the two",
            )
    distinct = order[~is_repeat]
    values = values.select(distinct)
    salt = _salt(digests.compress(~is_repeat, axis=0), values, ignore_case)
    return Records(keys.select(distinct), values, salt)


def hash_each(salt: bytes, keys: Strings) -> Bytes:
    """SHA-256 of the salt and each key, one to a row."""
    digests = bytearray()
    for some_keys in keys.in_lists():
        digests += b"".join([sha256(salt + key).digest() for key in some_keys])
    return np.frombuffer(digests, np.uint8).reshape(-1, DIGEST_BYTES)


def starts_back_to_back(lengths: Numbers) -> Numbers:
    """Where strings of these lengths begin, if they follow each other without gaps."""
    starts: Numbers = lengths.cumsum() - lengths
    return starts


def leading_integers(rows: Bytes, width_bytes: int) -> np.ndarray:
    """The first bytes of each row, as a big-endian unsigned integer."""
    return rows[:, :width_bytes].copy().view(f">u{width_bytes}")[:, 0]


def sort_order(numbers: np.ndarray, tie_breakers: Bytes) -> Numbers:
    """The indices that sort `numbers`. Equal numbers are ordered by their rows of `tie_breakers`.

    Only the tied rows are compared, which is fast as long as they are few.
    """
    order = np.argsort(numbers.astype(np.uint64))
    equals_the_next = np.diff(numbers[order].astype(np.uint64)) == 0
    is_tied = np.append(equals_the_next, False) | np.append(False, equals_the_next)
    tied = order[is_tied]
    words = np.ascontiguousarray(tie_breakers[tied]).view(">u8")
    sort_keys = [*words.T[::-1], numbers[tied]]  # `lexsort` takes the most significant key last
    order[is_tied] = tied[np.lexsort(sort_keys)]
    return order


def _read(rows: Iterable[Row], ignore_case: bool) -> tuple[Strings, Strings, "array[int]"]:
    """The keys, the values and the line numbers, in the file's order."""
    keys = bytearray()
    values = bytearray()
    key_lengths = array("I")
    value_lengths = array("I")
    line_numbers = array("Q")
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
        line_numbers.append(line)
        if len(line_numbers) % _ITEMS_AT_ONCE == 0:
            _check_size(len(line_numbers), len(keys) + len(values))
    if not line_numbers:
        raise UsageError("the table has no records; a dataset must hold at least one")
    if ignore_case:
        keys = keys.lower()
    return (
        Strings.back_to_back(keys, key_lengths),
        Strings.back_to_back(values, value_lengths),
        line_numbers,
    )


def _check_size(records: int, text_bytes: int) -> None:
    if records > MAX_RECORDS or text_bytes > MAX_TEXT_BYTES:
        raise UsageError(f"a table has at most {MAX_RECORDS:,} records and 256 GiB; split it")


def _salt(key_digests: Bytes, values: Strings, ignore_case: bool) -> bytes:
    """A hash of all records, so that nobody can choose keys that crowd one home."""
    joined = np.empty(values.lengths.sum(), np.uint8)
    values.copy_to(joined, starts_back_to_back(values.lengths))
    salt = sha256(struct.pack("<?Q", ignore_case, len(key_digests)))
    for part in key_digests, values.lengths.astype("<u4"), joined:
        salt.update(part.data)
    return salt.digest()
