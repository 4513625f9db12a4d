"""pcbr pack"""

from argparse import ArgumentParser, Namespace

from pcbr.cli import display, local, options
from pcbr.cli.pack_table import pack_table
from pcbr.core.errors import UsageError
from pcbr.core.formats.manifest import Manifest
from pcbr.core.geometry import MAX_MESSAGES, Geometry, ceil_div
from pcbr.core.schemes.selection import Compact
from pcbr.core.text import format_size
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack

_LARGE_READ_BYTES = 256 << 10  # this takes as long as a round trip on a home link
_ADVISED_MESSAGE_BYTES = 16 << 10


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=options.path, metavar="INPUT", help="a file or a folder, or a table")
    add("-o", "--output", type=options.path, required=True, metavar="DATASET", help="a new folder")
    add(
        "--message-size",
        type=options.size,
        metavar="SIZE",
        help="default: 4KiB to 1MiB, the least that makes at most 65,536 messages",
    )
    add("--force", action="store_true", help="replace the dataset that is already there")
    add(
        "--exclude",
        action="append",
        default=[],
        metavar="PATTERN",
        help="leave out what matches, like .git or '*.tmp'; may be repeated",
    )
    add("--follow-links", action="store_true", help="also pack links to folders inside INPUT")
    add("--records", action="store_true", help="INPUT is a table of keys and values; - is stdin")
    add("--key", metavar="COLUMN", help="the keys' column, by name or number; default: 1")
    add("--value", metavar="COLUMN", help="the values' column; default: all others")
    add("--ignore-case", action="store_true", help="let ASCII letters in keys match in either case")
    options.add_quiet(parser)


def run(arguments: Namespace) -> None:
    manifest = pack_table(arguments) if arguments.records else _pack_files(arguments)
    if not arguments.quiet:
        display.say(f"long id: {local.long_id(open_dataset(arguments.output))}")
    print(manifest.id)


def _pack_files(arguments: Namespace) -> Manifest:
    if arguments.key is not None or arguments.value is not None or arguments.ignore_case:
        raise UsageError("--key, --value and --ignore-case are for a table; add --records")
    with display.progress("packing") as progress:
        manifest = pack(
            arguments.input,
            arguments.output,
            arguments.message_size,
            arguments.force,
            progress,
            exclude=arguments.exclude,
            follow_links=arguments.follow_links,
        )
    display.say(f"packed {describe(manifest.geometry)}")
    display.say(_describe_smallest_read(manifest.geometry))
    advice = advise_on_message_size(manifest.geometry)
    if advice and arguments.message_size is None:
        display.say(advice)
    return manifest


def advise_on_message_size(geometry: Geometry) -> str | None:
    """Name a smaller message size, if the smallest read is large and the limits allow one."""
    scheme = _smallest_read(geometry)
    if scheme.upload_bytes + scheme.download_bytes <= _LARGE_READ_BYTES:
        return None
    message_bytes = _ADVISED_MESSAGE_BYTES
    while ceil_div(geometry.data_bytes, message_bytes) > MAX_MESSAGES:
        message_bytes *= 2
    if message_bytes >= geometry.message_bytes:
        return None
    smaller = _smallest_read(Geometry(geometry.data_bytes, message_bytes))
    return (
        f"for small reads, pack with --message-size {message_bytes >> 10}KiB: the smallest then "
        f"downloads {format_size(smaller.download_bytes)}, and readers keep its upload small with "
        "--region or --scheme keys"
    )


def _smallest_read(geometry: Geometry) -> Compact:
    block_length = geometry.block_length_for(2)  # even two bytes may lie in two messages
    return Compact(2, geometry.messages, geometry.message_bytes, block_length)


def _describe_smallest_read(geometry: Geometry) -> str:
    scheme = _smallest_read(geometry)
    return (
        f"the smallest read from two servers moves {format_size(scheme.upload_bytes)} up and "
        f"{format_size(scheme.download_bytes)} down, and a few KiB of proofs; half the "
        "--message-size halves the download and doubles the upload, except with --scheme keys"
    )


def describe(geometry: Geometry) -> str:
    return (
        f"{format_size(geometry.data_bytes)} as {geometry.messages:,} messages of "
        f"{format_size(geometry.message_bytes)}"
    )
