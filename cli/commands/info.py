"""pcbr info"""

from argparse import ArgumentParser, Namespace

from pcbr.cli import connect, display
from pcbr.core.text import format_size


def configure(parser: ArgumentParser) -> None:
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    with connect.client(arguments) as client:
        info = client.info
        rows = [
            ("dataset", info.id),
            ("size", f"{info.data_bytes} ({format_size(info.data_bytes)})"),
            ("messages", str(info.messages)),
            ("message size", f"{info.message_bytes} ({format_size(info.message_bytes)})"),
            ("files", str(sum(client.size_classes().values()))),
            *(("server", address) for address in client.servers),
            ("long id", client.long_id()),
        ]
    print(display.table(rows))
