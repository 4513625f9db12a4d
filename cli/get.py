"""pcbr get"""

from argparse import ArgumentParser, Namespace
from contextlib import closing

from pcbr.cli import connect, display, options
from pcbr.cli.account import Account
from pcbr.cli.output import open_output
from pcbr.core.errors import UsageError
from pcbr.core.text import format_size


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--start", type=options.number, metavar="J", help="the block's first message, from 0")
    add("--count", type=options.positive, metavar="D", help="the block's length in messages")
    add("--offset", type=options.size, metavar="SIZE", help="the range's first byte, from 0")
    add("--length", type=options.size, metavar="SIZE", help="the range's length")
    add("-o", "--output", type=options.path, metavar="OUT", help="default: standard output")
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    given = {
        name for name in ("start", "count", "offset", "length") if vars(arguments)[name] is not None
    }
    if given not in ({"start", "count"}, {"offset", "length"}):
        raise UsageError("say what to get: --start and --count, or --offset and --length")
    with connect.session(arguments) as session:
        if "start" in given:
            span = session.geometry.block(arguments.start, arguments.count)
        else:
            span = session.geometry.byte_range(arguments.offset, arguments.length)
        with open_output(arguments.output) as (out, scratch), closing(Account()) as account:
            out.writelines(session.fetch_large(span, scratch, account))
    display.say(f"got {format_size(len(span.keep))}, verified: {account.summary()}")
