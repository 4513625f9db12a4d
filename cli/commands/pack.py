"""pcbr pack"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pcbr.cli import display, local, options
from pcbr.core.formats.manifest import Manifest
from pcbr.core.geometry import Geometry
from pcbr.core.schemes.selection import Compact
from pcbr.core.text import format_size
from pcbr.services.datasets.dataset import open_dataset
from pcbr.services.datasets.pack import pack


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=options.path, metavar="INPUT", help="a file or a folder")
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
    options.add_quiet(parser)


def run(arguments: Namespace) -> None:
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
    if not arguments.quiet:
        display.say(f"long id: {local.long_id(open_dataset(arguments.output))}")
    print(manifest.id)


def _describe_smallest_read(geometry: Geometry) -> str:
    block_length = geometry.block_length_for(2)  # even two bytes may lie in two messages
    scheme = Compact(2, geometry.messages, geometry.message_bytes, block_length)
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


def pack_with_progress(
    source: Path, output: Path, message_bytes: int | None = None, replace: bool = False
) -> Manifest:
    with display.progress("packing") as progress:
        return pack(source, output, message_bytes, replace, progress)
