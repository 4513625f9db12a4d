"""The gateway's listings and content types."""

import mimetypes
from collections.abc import Iterable
from html import escape
from urllib.parse import quote

from pcbr.client import FileInfo, FolderInfo
from pcbr.core.formats.index import name_to_bytes
from pcbr.core.text import format_size, printable

_COMPRESSED = {"gz": "application/gzip", "xz": "application/x-xz", "bz2": "application/x-bzip2"}
_PLAIN_IN_A_LINK = "/=+,:@!$()*;"  # programs match their patterns against links as they stand


def content_type(name: str) -> str:
    _, dot, extension = name.rpartition("/")[2].lower().rpartition(".")
    guessed = _COMPRESSED.get(extension) or mimetypes.guess_type(f"file.{extension}")[0]
    if not (dot and guessed):
        return "application/octet-stream"
    return f"{guessed}; charset=utf-8" if guessed.startswith("text/") else guessed


def link(entry: FileInfo | FolderInfo) -> str:
    slash = "/" if isinstance(entry, FolderInfo) and entry.name else ""
    return f"/{quote(name_to_bytes(entry.name), _PLAIN_IN_A_LINK)}{slash}"


def listing(folder: str, children: Iterable[FileInfo | FolderInfo]) -> str:
    title = escape(printable(f"/{folder}"))
    lines = [f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>']
    lines.append(f"<h1>{title}</h1><ul>")
    for child in children:
        label = child.name.rpartition("/")[2]
        if isinstance(child, FolderInfo):
            label += "/"
        anchor = f'<a href="{link(child)}">{escape(printable(label))}</a>'
        lines.append(f"<li>{anchor} {format_size(child.size)}")
    return "\n".join([*lines, "</ul>"])
