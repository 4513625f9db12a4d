"""Packs a table of keys and values as a dataset of one file."""

import string
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from pcbr.core.errors import UsageError
from pcbr.core.formats.manifest import Manifest
from pcbr.core.formats.records import FILE_NAME, MAX_MESSAGE_BYTES, MIN_MESSAGE_BYTES, Header
from pcbr.core.geometry import Bytes
from pcbr.services.datasets.pack import check_output, write_dataset
from pcbr.services.datasets.records.collecting import Records, collect
from pcbr.services.datasets.records.placing import build_table
from pcbr.services.datasets.records.reading import read_table
from pcbr.services.datasets.records.rows import Column


@dataclass(frozen=True)
class PackedTable:
    """A table that has been packed, and what its publisher should be told about it."""

    manifest: Manifest
    header: Header
    read_as: str  # the format and the columns, in words
    longest_value_bytes: int
    keys_are_hexadecimal: bool  # and not all digits, so a reader could get their case wrong


@dataclass(frozen=True)
class _InMemory:
    """The table's messages, as the one file to pack."""

    messages: Bytes
    name: bytes = FILE_NAME.encode()

    @property
    def size(self) -> int:
        return self.messages.size

    def read(self) -> Iterator[memoryview]:
        yield self.messages.reshape(-1).data


def pack_records(
    file: BinaryIO,
    output: Path,
    key: Column = None,
    value: Column = None,
    ignore_case: bool = False,
    message_bytes: int | None = None,
    replace: bool = False,
) -> PackedTable:
    """Pack a table. The same records give the same id, in any order and from any format."""
    if message_bytes is not None and not MIN_MESSAGE_BYTES <= message_bytes <= MAX_MESSAGE_BYTES:
        raise UsageError("a table's message size is 256 bytes to 64 KiB; leave it out for the best")
    check_output(output, replace)
    try:
        table = read_table(file, key, value)
        records = collect(table.rows, ignore_case)
    except UnicodeError:
        raise UsageError("the table is not valid UTF-16 or UTF-32; save it as UTF-8") from None
    header, messages = build_table(records, ignore_case, message_bytes)
    manifest = write_dataset([_InMemory(messages)], output, header.message_bytes, replace)
    longest_value_bytes = int(records.values.lengths.max())
    return PackedTable(
        manifest, header, table.description, longest_value_bytes, _are_hexadecimal(records)
    )


def _are_hexadecimal(records: Records) -> bool:
    keys = records.keys.buffer
    other_characters = keys.translate(None, string.hexdigits.encode())
    return not other_characters and not keys.isdigit()
