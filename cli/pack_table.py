"""pcbr pack --records"""

import sys
from argparse import Namespace
from contextlib import ExitStack

from pcbr.cli import display
from pcbr.core.errors import UsageError
from pcbr.core.formats.manifest import Manifest
from pcbr.core.schemes.selection import Compact
from pcbr.core.text import format_size
from pcbr.services.datasets.records.packing import PackedTable, pack_records
from pcbr.services.datasets.records.rows import parse_column

_LONG_VALUE_BYTES = 64 << 10  # every look-up costs several times the longest value
_LARGE_UPLOAD_BYTES = 4 << 10  # below this, the scheme keys would save little or nothing


def pack_table(arguments: Namespace) -> Manifest:
    """Pack the input as a table of records, and say how it was read and what a look-up costs."""
    if arguments.exclude or arguments.follow_links:
        raise UsageError(
            "--exclude and --follow-links are for folders; leave them out of --records"
        )
    key = parse_column(arguments.key)
    value = parse_column(arguments.value)
    with ExitStack() as stack:
        try:
            file = sys.stdin.buffer
            if str(arguments.input) != "-":
                file = stack.enter_context(open(arguments.input, "rb"))
            packed = pack_records(
                file,
                arguments.output,
                key,
                value,
                arguments.ignore_case,
                arguments.message_size,
                arguments.force,
            )
        except OSError as error:
            raise UsageError(
                f"cannot read {arguments.input} ({error.strerror}); give a table's file, or -"
            ) from None
    _report(packed)
    return packed.manifest


def _report(packed: PackedTable) -> None:
    header = packed.header
    geometry = packed.manifest.geometry
    scheme = Compact(2, geometry.messages, geometry.message_bytes, header.block_length)
    display.say(f"read as {packed.read_as}")
    display.say(f"packed {header.record_count:,} records in {format_size(geometry.data_bytes)}")
    cost = (
        f"one look-up from two servers moves about {format_size(scheme.upload_bytes)} up and "
        f"{format_size(scheme.download_bytes)} down, and a few KiB of proofs"
    )
    if scheme.upload_bytes > _LARGE_UPLOAD_BYTES:
        cost += "; --scheme keys makes the upload about 1 KiB, but rests on AES"
    display.say(cost)
    if packed.keys_are_hexadecimal and not header.ignore_case:
        display.warn(
            "all keys are hexadecimal, and one typed in the other case would be absent; "
            "pack with --ignore-case to find it"
        )
    if packed.longest_value_bytes > _LONG_VALUE_BYTES:
        display.warn(
            f"the longest value has {format_size(packed.longest_value_bytes)}, and every look-up "
            "costs several times that; values above 64 KiB are cheaper as files in a folder"
        )
