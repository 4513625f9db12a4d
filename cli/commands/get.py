"""pcbr get"""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import BinaryIO

from pcbr.cli import connect, display, options, regions
from pcbr.cli.advice import Adviser
from pcbr.cli.cost import describe_cost
from pcbr.cli.inputs.starts import read_starts
from pcbr.client import Client, UsageError
from pcbr.core.text import format_size

# Without a name, the options must be exactly one of these pairs.
_OPTION_PAIRS = {"start", "count"}, {"starts", "count"}, {"offset", "length"}
# With one name, these may pick a range of that file.
_RANGE_OPTIONS = {"offset", "length"}


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="a file, disguised as the largest one, or FOLDER/")
    add("--size-class", action="store_true", help="disguise it only as the next power of two")
    add("--start", type=options.number, metavar="J", help="the block's first message, from 0")
    add("--starts", type=options.path, metavar="FILE", help="many starts, one a line; - is stdin")
    add("--count", type=options.positive, metavar="D", help="the block's length in messages")
    add(
        "--offset",
        type=options.size,
        metavar="SIZE",
        help="the range's first byte, in NAME or in all data",
    )
    add("--length", type=options.size, metavar="SIZE", help="the range's length")
    add("-o", "--output", metavar="OUT", help="a file, or a folder for names; default: stdout")
    regions.add_option(parser)
    connect.add_options(parser)


def run(arguments: Namespace) -> None:
    _check_what_is_asked_for(arguments)
    output = _choose_output(arguments.output)
    settings = connect.settings(arguments, region=arguments.region)
    with Client(**settings) as client, display.progress("retrieving") as progress:
        starts = _starts(arguments, client)
        adviser = Adviser(
            client,
            size_class=arguments.size_class,
            whole_files=arguments.length is None,
            several_names=len(arguments.names) > 1,
        )
        size = client.download(
            output,
            _name_or_names(arguments.names),
            size_class=arguments.size_class,
            offset=arguments.offset,
            length=arguments.length,
            starts=starts,
            count=arguments.count,
            progress=progress,
            found=adviser,
            close=True,
        )
    if client.region is not None:
        # The shortest block has the smallest regions, which show the most.
        block_length = min({client.traffic.block_length, *adviser.block_lengths})
        geometry = connect.geometry_of(client)
        display.say(regions.describe_regions(geometry, client.region, block_length))
    cost = describe_cost(client, adviser.size_class_saving, connect.pins_a_short_id(settings))
    display.say(f"got {format_size(size)}, verified: {cost}")


def _check_what_is_asked_for(arguments: Namespace) -> None:
    """Refuse names and options that do not go together, before any server is contacted."""
    names = arguments.names
    given = {
        option
        for pair in _OPTION_PAIRS
        for option in pair
        if getattr(arguments, option) is not None
    }
    if not names and len(given) == 1:
        (lone_option,) = given
        raise UsageError(f"say what to get: --{lone_option} needs {_partners_of(lone_option)}")

    if names:
        is_range_of_one_file = len(names) == 1 and given <= _RANGE_OPTIONS
        is_complete = not given or is_range_of_one_file
    else:
        is_complete = given in _OPTION_PAIRS
    has_a_size_to_hide = bool(names) and "length" not in given
    if not is_complete or (arguments.size_class and not has_a_size_to_hide):
        raise UsageError(
            "say what to get: NAME... (with or without --size-class), one NAME with --offset or "
            "--length, --start or --starts with --count, or --offset and --length"
        )


def _partners_of(option: str) -> str:
    """The options that can complete this one, as in "--start or --starts"."""
    partners: set[str] = set()
    for pair in _OPTION_PAIRS:
        if option in pair:
            partners |= pair - {option}
    return " or ".join(f"--{partner}" for partner in sorted(partners))


def _name_or_names(names: list[str]) -> str | tuple[str, ...] | None:
    """The `name` of `Client.download`, which writes several names into a folder."""
    if not names:
        return None
    if len(names) == 1:
        return names[0]
    return tuple(names)


def _starts(arguments: Namespace, client: Client) -> Sequence[int] | None:
    if arguments.starts:
        geometry = connect.geometry_of(client)
        return read_starts(arguments.starts, geometry, arguments.count)
    if arguments.start is not None:
        return [arguments.start]
    return None


def _choose_output(output: str | None) -> str | BinaryIO:
    if output is None and sys.stdout.isatty():
        raise UsageError("the data would go to the terminal; add -o FILE or a pipe, or use -o -")
    if output is None or output in ("-", "/dev/stdout"):
        return sys.stdout.buffer
    return output
