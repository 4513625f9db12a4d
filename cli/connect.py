"""The options of every command that talks to servers."""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager

from pcbr.cli import options
from pcbr.client.connection import DEFAULT_TIMEOUT, Connection
from pcbr.client.session import Session
from pcbr.core.schemes import SCHEME_NAMES


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-s",
        "--server",
        action="append",
        metavar="HOST:PORT",
        help="a server; give two or more [PCBR_SERVERS, with commas between]",
    )
    options.setting(
        parser, "--scheme", "default: auto", default="auto", **options.one_of(SCHEME_NAMES)
    )
    options.setting(parser, "--dataset", "accept only the dataset with this id", metavar="ID")
    options.setting(
        parser,
        "--timeout",
        f"how long a server may take over each MiB; default: {DEFAULT_TIMEOUT:.0f}",
        type=float,
        default=DEFAULT_TIMEOUT,
        metavar="SECONDS",
    )


@contextmanager
def session(arguments: Namespace) -> Iterator[Session]:
    given = ",".join(arguments.server or [os.environ.get("PCBR_SERVERS", "")])
    servers = given.replace(",", " ").split()
    connection = Connection(servers, arguments.scheme, arguments.dataset, arguments.timeout)
    with closing(connection):
        yield Session(connection)
