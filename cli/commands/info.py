"""pcbr info"""

import json
from argparse import ArgumentParser, Namespace

from pcbr.cli import connect, display, options
from pcbr.client import Client, DatasetInfo
from pcbr.client.network.one_server import ask_one_server
from pcbr.core.formats.manifest import Manifest
from pcbr.core.text import format_size


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "path", nargs="?", type=options.path, metavar="DATASET", help="a local dataset"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    connect.add_options(parser)


def run(arguments: Namespace) -> None:
    if arguments.path:
        _show_local(arguments)
        return
    settings = connect.settings(arguments)
    if len(settings["servers"]) == 1:
        name, manifest, summary = ask_one_server(settings)
        files = sum(summary.files_by_power)
        _show(_info_of(manifest), files, [name], summary.long_id, arguments.json)
        return
    with Client(**settings) as client:
        info = client.info
        long_id = client.long_id()
        files = sum(client.size_classes().values())
    _show(info, files, client.servers, long_id, arguments.json)


def _show_local(arguments: Namespace) -> None:
    from pcbr.cli import local  # it needs Unix, and the rest of this command does not

    dataset = local.open_local(arguments.path, arguments)
    files = len(dataset.index())
    _show(_info_of(dataset.manifest), files, [], local.long_id(dataset), arguments.json)


def _info_of(manifest: Manifest) -> DatasetInfo:
    geometry = manifest.geometry
    return DatasetInfo(manifest.id, geometry.data_bytes, geometry.message_bytes, geometry.messages)


def _show(info: DatasetInfo, files: int, servers: list[str], long_id: str, as_json: bool) -> None:
    if as_json:
        more = {"files": files, "servers": servers, "long_id": long_id}
        print(json.dumps(vars(info) | more, indent=2))
        return
    rows = [
        ("dataset", info.id),
        ("size", f"{info.data_bytes} ({format_size(info.data_bytes)})"),
        ("messages", str(info.messages)),
        ("message size", f"{info.message_bytes} ({format_size(info.message_bytes)})"),
        ("files", str(files)),
        *(("server", address) for address in servers),
        ("long id", long_id),
    ]
    print(display.table(rows))
