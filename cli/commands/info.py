"""pcbr info"""

from argparse import ArgumentParser, Namespace

from pcbr.cli import connect, display
from pcbr.core.text import format_size


def configure(parser: ArgumentParser) -> None:
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    with connect.session(arguments) as session:
        geometry = session.geometry
        rows = [
            ("dataset", session.manifest.id),
            ("size", f"{geometry.data_bytes} ({format_size(geometry.data_bytes)})"),
            ("messages", str(geometry.messages)),
            ("message size", f"{geometry.message_bytes} ({format_size(geometry.message_bytes)})"),
            ("files", str(len(session.index))),
            *(("server", replica.name) for replica in session.roster.team),
        ]
    print(display.table(rows))
