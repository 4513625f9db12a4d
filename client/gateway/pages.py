"""The gateway's index pages and content types."""

import mimetypes
from collections.abc import Sequence
from html import escape
from urllib.parse import quote

from pcbr.client import FileInfo
from pcbr.core.formats.index import name_to_bytes
from pcbr.core.text import format_size, printable

PAGE_FILES = 5000

_COMPRESSED = {"gz": "application/gzip", "xz": "application/x-xz", "bz2": "application/x-bzip2"}


def content_type(name: str) -> str:
    _, dot, extension = name.rpartition("/")[2].lower().rpartition(".")
    guessed = _COMPRESSED.get(extension) or mimetypes.guess_type(f"file.{extension}")[0]
    return guessed if dot and guessed else "application/octet-stream"


def index_page(files: Sequence[FileInfo], page: int) -> str:
    items = [
        f'<li><a href="/{quote(name_to_bytes(file.name))}">{escape(printable(file.name))}</a> '
        f"{format_size(file.size)}"
        for file in files[page * PAGE_FILES :][:PAGE_FILES]
    ]
    more = f'<a href="?page={page + 1}">more</a>' if (page + 1) * PAGE_FILES < len(files) else ""
    head = '<!doctype html><html lang="en"><meta charset="utf-8"><title>pcbr</title>'
    return "\n".join(
        [head, f"<h1>{len(files):,} file{'s' * (len(files) != 1)}</h1><ul>", *items, f"</ul>{more}"]
    )
