"""pcbr gateway"""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace

from pcbr.cli import connect, display, options
from pcbr.client.gateway.server import Gateway
from pcbr.core.errors import UsageError


def _origin(text: str) -> str:
    origin = text.strip().lower().removesuffix("/")
    if not re.fullmatch(r"\*|https?://[a-z0-9.:\[\]-]+", origin):
        raise ArgumentTypeError(f"{text!r} is not an origin, like https://example.org or *")
    return origin


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--listen",
        type=options.address,
        default="127.0.0.1:8080",
        metavar="HOST:PORT",
        help="on loopback; port 0 picks one; default: %(default)s",
    )
    add("--window", type=options.size, metavar="SIZE", help="default: 1/128 of the dataset")
    add(
        "--allow-origin",
        type=_origin,
        action="append",
        default=[],
        metavar="ORIGIN",
        help="admit this site's pages, which can then tell what you have read",
    )
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    display.set_up_for_a_server()
    if not arguments.listen.is_loopback:
        raise UsageError("the gateway sees what you read; give --listen a loopback address")
    with connect.client(arguments, window=arguments.window) as client:
        Gateway(client, arguments.allow_origin).run(arguments.listen, display.listening)
