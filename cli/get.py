"""pcbr get"""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from contextlib import closing

from pcbr.cli import connect, display, options
from pcbr.cli.account import Account
from pcbr.cli.output import open_output
from pcbr.cli.starts import read_starts
from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, Span
from pcbr.core.text import format_size

_SELECTORS = "start", "starts", "count", "offset", "length"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--start", type=options.number, metavar="J", help="the block's first message, from 0")
    add("--starts", type=options.path, metavar="FILE", help="many starts, one a line; - is stdin")
    add("--count", type=options.positive, metavar="D", help="the block's length in messages")
    add("--offset", type=options.size, metavar="SIZE", help="the range's first byte, from 0")
    add("--length", type=options.size, metavar="SIZE", help="the range's length")
    add("-o", "--output", type=options.path, metavar="OUT", help="default: standard output")
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    given = {name for name in _SELECTORS if vars(arguments)[name] is not None}
    if given not in ({"start", "count"}, {"starts", "count"}, {"offset", "length"}):
        raise UsageError(
            "say what to get: --start or --starts with --count, or --offset and --length"
        )
    with connect.session(arguments) as session:
        spans = _spans(arguments, session.geometry)
        with open_output(arguments.output) as (out, scratch), closing(Account()) as account:
            size = sum(map(out.write, session.stream(spans, scratch, account)))
    display.say(f"got {format_size(size)}, verified: {account.summary()}")


def _spans(arguments: Namespace, geometry: Geometry) -> Iterable[Span]:
    if arguments.starts:
        starts = read_starts(arguments.starts, geometry, arguments.count)
        return (geometry.block(start, arguments.count) for start in starts)
    if arguments.count:
        return [geometry.block(arguments.start, arguments.count)]
    return [geometry.byte_range(arguments.offset, arguments.length)]
