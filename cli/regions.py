"""The option --region, and the words for what it shows the servers."""

from argparse import ArgumentParser

from pcbr.cli import options
from pcbr.core.geometry import Geometry
from pcbr.core.regions import Grid, parse_region
from pcbr.core.text import format_size


def add_option(parser: ArgumentParser) -> None:
    """Add --region. No environment variable sets it, because it shows the servers more."""
    parser.add_argument(
        "--region",
        type=options.typed(parse_region),
        metavar="SIZE",
        help="cost less, but show the servers which region of at least this size is read",
    )


def describe_regions(geometry: Geometry, region_bytes: int, block_length: int) -> str:
    """Say what the servers learn about a block of that length, which may widen the regions."""
    grid = Grid.of(geometry, region_bytes, block_length)
    if grid.count == 1:
        return "the whole dataset is one region, so the servers learn nothing about the place"
    size = format_size(grid.region_messages * geometry.message_bytes)
    return (
        f"the servers learn which of {grid.count:,} regions of {size} is read, and nothing about "
        "the place inside it"
    )
