"""pcbr get"""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from contextlib import closing

from pcbr.cli import connect, display, options
from pcbr.cli.account import Account
from pcbr.cli.output import inside_folder, open_output
from pcbr.cli.starts import read_starts
from pcbr.client.files import names
from pcbr.client.retrieval.session import Session
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo
from pcbr.core.geometry import Geometry, Span
from pcbr.core.text import format_size

_WAYS = {"name"}, {"start", "count"}, {"starts", "count"}, {"offset", "length"}
_FAR_MORE = 8  # times the download, from where --size-class is worth a mention


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("name", nargs="?", metavar="NAME", help="a file, disguised as the largest one")
    add("--size-class", action="store_true", help="disguise it only as the next power of two")
    add("--start", type=options.number, metavar="J", help="the block's first message, from 0")
    add("--starts", type=options.path, metavar="FILE", help="many starts, one a line; - is stdin")
    add("--count", type=options.positive, metavar="D", help="the block's length in messages")
    add("--offset", type=options.size, metavar="SIZE", help="the range's first byte, from 0")
    add("--length", type=options.size, metavar="SIZE", help="the range's length")
    add("-o", "--output", metavar="OUT", help="a file, or a folder for NAME; default: stdout")
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    given = {name for way in _WAYS for name in way if vars(arguments)[name] is not None}
    if given not in _WAYS or (arguments.size_class and "name" not in given):
        raise UsageError(
            "say what to get: NAME (with or without --size-class), --start or --starts with "
            "--count, or --offset and --length"
        )
    with connect.session(arguments) as session:
        output = arguments.output
        if "name" in given:
            file = names.find(session.index, arguments.name)
            output = inside_folder(output, file.name)
            spans: Iterable[Span] = [_file_span(session, file, arguments.size_class)]
        else:
            spans = _spans(arguments, session.geometry)
        with open_output(output) as (out, scratch), closing(Account()) as account:
            pieces = session.stream(spans, scratch, account)
            first = next(pieces, b"")
            if not arguments.starts:  # or the time until we hang up would tell how much was written
                session.connection.close()
            size = out.write(first) + sum(map(out.write, pieces))
    display.say(f"got {format_size(size)}, verified: {account.summary()}")


def _spans(arguments: Namespace, geometry: Geometry) -> Iterable[Span]:
    if arguments.starts:
        starts = read_starts(arguments.starts, geometry, arguments.count)
        return (geometry.block(start, arguments.count) for start in starts)
    if arguments.count:
        return [geometry.block(arguments.start, arguments.count)]
    return [geometry.byte_range(arguments.offset, arguments.length)]


def _file_span(session: Session, file: FileInfo, size_class: bool) -> Span:
    geometry, index = session.geometry, session.index
    padded, classed = (names.whole_file(geometry, index, file, each) for each in (False, True))
    peers = names.class_size(geometry, index, file)
    company = f"its size class holds {peers:,} of the {len(index):,} files"
    if size_class and peers == 1:
        display.say("warning: this file is alone in its size class, so the servers can tell which")
    elif size_class:
        display.say(company)
    elif padded.block_length >= _FAR_MORE * classed.block_length:
        full, short = (
            format_size(s.block_length * geometry.message_bytes) for s in (padded, classed)
        )
        display.say(
            f"to hide its size this retrieves {full}, as for the largest file; --size-class would "
            f"retrieve {short}, but {company}"
        )
    return classed if size_class else padded
