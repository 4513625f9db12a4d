"""pcbr info"""

import json
from argparse import ArgumentParser, Namespace

from pcbr.cli import connect, display
from pcbr.core.text import format_size


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    connect.add_options(parser)


def run(arguments: Namespace) -> None:
    with connect.open_client(arguments) as client:
        info = client.info
        long_id = client.long_id()
        files = sum(client.size_classes().values())
    if arguments.json:
        more = {"files": files, "servers": client.servers, "long_id": long_id}
        print(json.dumps(vars(info) | more, indent=2))
        return
    rows = [
        ("dataset", info.id),
        ("size", f"{info.data_bytes} ({format_size(info.data_bytes)})"),
        ("messages", str(info.messages)),
        ("message size", f"{info.message_bytes} ({format_size(info.message_bytes)})"),
        ("files", str(files)),
        *(("server", address) for address in client.servers),
        ("long id", long_id),
    ]
    print(display.table(rows))
