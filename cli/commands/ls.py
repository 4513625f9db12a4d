"""pcbr ls"""

import json
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable

from pcbr.cli import connect
from pcbr.client import FileInfo, FolderInfo
from pcbr.core.text import printable


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", nargs="?", metavar="FOLDER", help="list what lies in it; default: all files")
    add("--json", action="store_true", help="print an array of name, type, offset and size")
    connect.add_options(parser)


def run(arguments: Namespace) -> None:
    entries: Iterable[FileInfo | FolderInfo]
    with connect.open_client(arguments) as client:
        entries = client.files()
        largest_size = max(client.size_classes())
    # The whole index is here and the client has hung up, so no server can time this look-up.
    if arguments.folder is not None:
        found = client.stat(arguments.folder)
        entries = list(client.children(found.name)) if isinstance(found, FolderInfo) else [found]
        largest_size = max(entry.size for entry in entries)
    if arguments.json:
        print("[", ",\n".join(map(_as_json, entries)), "]", sep="\n")
    else:
        size_width = len(str(largest_size))
        sys.stdout.writelines(_as_line(entry, size_width) for entry in entries)


def _as_json(entry: FileInfo | FolderInfo) -> str:
    kind = "folder" if isinstance(entry, FolderInfo) else "file"
    return json.dumps({"type": kind, **vars(entry)})


def _as_line(entry: FileInfo | FolderInfo, size_width: int) -> str:
    name = printable(entry.name)
    if isinstance(entry, FolderInfo):
        name += "/"
    return f"{entry.size:>{size_width}}  {name}\n"
