"""pcbr ls"""

import json
import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable
from pathlib import Path

from pcbr.cli import connect
from pcbr.client import FileInfo, FolderInfo, UsageError
from pcbr.core.formats.index import name_to_bytes
from pcbr.core.text import printable


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("path", nargs="?", metavar="DATASET", help="a local dataset, in place of servers")
    add("folder", nargs="?", metavar="FOLDER", help="list what lies in it; default: all files")
    add("--json", action="store_true", help="print an array of name, type, offset and size")
    connect.add_options(parser)


def run(arguments: Namespace) -> None:
    # A lone argument always arrives as `path`, even if it names a folder on the servers.
    if arguments.folder is not None or _is_local_dataset(arguments):
        entries, largest_size = _list_locally(arguments)
    else:
        entries, largest_size = _list_from_servers(arguments, folder=arguments.path)
    if arguments.json:
        print("[", ",\n".join(map(_as_json, entries)), "]", sep="\n")
    else:
        size_width = len(str(largest_size))
        sys.stdout.writelines(_as_line(entry, size_width) for entry in entries)


def _is_local_dataset(arguments: Namespace) -> bool:
    """Whether a lone argument is a local dataset. If servers are named, it is their folder."""
    variables = os.environ.get("PCBR_SERVERS") or os.environ.get("PCBR_CONFIG")
    names_servers = arguments.server or arguments.config or variables
    return bool(arguments.path) and not names_servers and os.path.isdir(arguments.path)


def _list_locally(arguments: Namespace) -> tuple[Iterable[FileInfo | FolderInfo], int]:
    """The entries to print, and the size of the largest."""
    from pcbr.cli.local import open_local  # it needs Unix, and the rest of this command does not

    index = open_local(Path(arguments.path), arguments).index()
    if arguments.folder is None:
        return index, index.largest
    name = name_to_bytes(arguments.folder).removeprefix(b"./").strip(b"/")
    file = index.find(name)
    entries = [file] if file else list(index.children(name))
    if not entries:
        raise UsageError(f"the dataset has no {arguments.folder!r}; leave it out to list all files")
    return entries, max(entry.size for entry in entries)


def _list_from_servers(
    arguments: Namespace, folder: str | None
) -> tuple[Iterable[FileInfo | FolderInfo], int]:
    """The entries to print, and the size of the largest."""
    with connect.open_client(arguments) as client:
        files = client.files()
        largest_size = max(client.size_classes())
    if folder is None:
        return files, largest_size
    # The whole index is here and the client has hung up, so no server can time this look-up.
    found = client.stat(folder)
    entries = list(client.children(found.name)) if isinstance(found, FolderInfo) else [found]
    return entries, max(entry.size for entry in entries)


def _as_json(entry: FileInfo | FolderInfo) -> str:
    kind = "folder" if isinstance(entry, FolderInfo) else "file"
    return json.dumps({"type": kind, **vars(entry)})


def _as_line(entry: FileInfo | FolderInfo, size_width: int) -> str:
    name = printable(entry.name)
    if isinstance(entry, FolderInfo):
        name += "/"
    return f"{entry.size:>{size_width}}  {name}\n"
