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
    connect.configure(parser)


def run(arguments: Namespace) -> None:
    entries: Iterable[FileInfo | FolderInfo]
    with connect.client(arguments) as client:
        entries, largest = client.files(), max(client.size_classes())
    if arguments.folder is not None:  # the index is here, and the servers no longer listen
        found = client.stat(arguments.folder)
        entries = list(client.children(found.name)) if isinstance(found, FolderInfo) else [found]
        largest = max(entry.size for entry in entries)
    if arguments.json:
        described = (json.dumps({"type": _kind(entry), **vars(entry)}) for entry in entries)
        print("[", ",\n".join(described), "]", sep="\n")
        return
    width = len(str(largest))
    sys.stdout.writelines(
        f"{entry.size:>{width}}  {printable(entry.name)}{'/' * isinstance(entry, FolderInfo)}\n"
        for entry in entries
    )


def _kind(entry: FileInfo | FolderInfo) -> str:
    return "folder" if isinstance(entry, FolderInfo) else "file"
