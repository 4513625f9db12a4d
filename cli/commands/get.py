"""pcbr get"""

import sys
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import BinaryIO

from pcbr.cli import connect, display, options
from pcbr.cli.cost import cost
from pcbr.cli.starts import read_starts
from pcbr.client import Client, FileInfo, UsageError
from pcbr.core.geometry import Geometry
from pcbr.core.text import format_size

_WAYS = {"name"}, {"start", "count"}, {"starts", "count"}, {"offset", "length"}
_LONG_WAIT_BYTES = 4 << 20  # seconds on a home link, which Ctrl-C can save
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
    output = _output(arguments.output)
    with connect.client(arguments) as client, display.progress("retrieving") as progress:
        geometry = Geometry(client.info.data_bytes, client.info.message_bytes)
        starts = None if arguments.start is None else [arguments.start]
        size = client.download(
            output,
            arguments.name,
            size_class=arguments.size_class,
            offset=arguments.offset,
            length=arguments.length,
            starts=read_starts(arguments.starts, geometry, arguments.count)
            if arguments.starts
            else starts,
            count=arguments.count,
            progress=progress,
            found=partial(_advise, client, geometry, arguments.size_class),
            close=True,
        )
    display.say(f"got {format_size(size)}, verified: {cost(client)}")


def _output(output: str | None) -> str | BinaryIO:
    if output is None and sys.stdout.isatty():
        raise UsageError("the data would go to the terminal; add -o FILE or a pipe, or use -o -")
    return sys.stdout.buffer if output is None or output in ("-", "/dev/stdout") else output


def _advise(client: Client, geometry: Geometry, size_class: bool, file: FileInfo | None) -> None:
    classes = client.size_classes()
    if not file:
        if max(classes) >= _LONG_WAIT_BYTES:
            display.say("no such file; retrieving a stand-in, so that the servers cannot tell")
        return
    own = min(largest for largest in classes if largest >= file.size)
    full, short = (
        geometry.block_length_for(size) * geometry.message_bytes for size in (max(classes), own)
    )
    company = f"its size class holds {classes[own]:,} of the {sum(classes.values()):,} files"
    if size_class and classes[own] == 1:
        display.say("warning: this file is alone in its size class, so the servers can tell which")
    elif size_class:
        display.say(company)
    elif full >= _FAR_MORE * short:
        display.say(
            f"to hide its size this retrieves {format_size(full)}, as for the largest file; "
            f"--size-class would retrieve {format_size(short)}, but {company}"
        )
