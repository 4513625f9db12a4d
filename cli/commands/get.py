"""pcbr get"""

import sys
from argparse import ArgumentParser, Namespace
from typing import BinaryIO

from pcbr.cli import connect, display, options
from pcbr.cli.advice import Adviser
from pcbr.cli.cost import cost
from pcbr.cli.starts import read_starts
from pcbr.client import UsageError
from pcbr.core.geometry import Geometry
from pcbr.core.text import format_size

_WAYS = {"start", "count"}, {"starts", "count"}, {"offset", "length"}
_PARTS = {"offset", "length"}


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
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    names = arguments.names
    given = {name for way in _WAYS for name in way if vars(arguments)[name] is not None}
    by_name = not given or (given <= _PARTS and len(names) == 1)
    classed = not arguments.size_class or (names and "length" not in given)
    if not names and len(given) == 1:
        (lone,) = given
        others = sorted(f"--{other}" for way in _WAYS if lone in way for other in way - given)
        raise UsageError(f"say what to get: --{lone} needs {' or '.join(others)}")
    if not (by_name if names else given in _WAYS) or not classed:
        raise UsageError(
            "say what to get: NAME... (with or without --size-class), one NAME with --offset or "
            "--length, --start or --starts with --count, or --offset and --length"
        )
    output = _output(arguments.output)
    with connect.client(arguments) as client, display.progress("retrieving") as progress:
        geometry = Geometry(client.info.data_bytes, client.info.message_bytes)
        starts = None if arguments.start is None else [arguments.start]
        size = client.download(
            output,
            names if len(names) > 1 else next(iter(names), None),
            size_class=arguments.size_class,
            offset=arguments.offset,
            length=arguments.length,
            starts=read_starts(arguments.starts, geometry, arguments.count)
            if arguments.starts
            else starts,
            count=arguments.count,
            progress=progress,
            found=Adviser(client, arguments.size_class, "length" not in given, len(names) > 1),
            close=True,
        )
    display.say(f"got {format_size(size)}, verified: {cost(client)}")


def _output(output: str | None) -> str | BinaryIO:
    if output is None and sys.stdout.isatty():
        raise UsageError("the data would go to the terminal; add -o FILE or a pipe, or use -o -")
    return sys.stdout.buffer if output is None or output in ("-", "/dev/stdout") else output
