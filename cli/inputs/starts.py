"""A file of starts. It is checked whole before anything is sent, and no error repeats a start."""

import io
import re
import sys
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry
from pcbr.core.text import decode_text

MAX_FILE_BYTES = 64 << 20  # some eight million starts

# One number, as a spreadsheet may save it. "1,234" is refused: it could be one start or two.
_LINE = re.compile(r'\s*(?:"?\+?(?P<start>[0-9]{1,20})(?:\.0+)?"?)?[\s,;]*(?:#.*)?', re.DOTALL)
# A spreadsheet's error cell looks like a comment, and skipping it would shift all later blocks.
# In every language most are capitals that end in ! or ?, like #DIV/0! and #¿NOMBRE?.
_FIRST_CELL = re.compile(r"[\s,;]*#([^\s,;#]+)")
# These are the error cells that end in neither.
_UNMARKED_ERRORS = {"GETTING_DATA", "N/A", "N/B", "N/D", "NV", "I/T", "YOK", "BRAK", "HIÁNYZIK"}
_UNMARKED_ERRORS |= {"NEDOSTUPNÝ", "NENÍ_K_DISPOZICI", "Н/Д", "Δ/Υ"}  # noqa: RUF001


def read_starts(path: Path, geometry: Geometry, count: int) -> Sequence[int]:
    """Read the starts of blocks of `count` messages, one on each line. The path `-` is stdin."""
    geometry.check_block_length(count)
    last_start = geometry.messages - count
    starts = array("L")
    lines = io.StringIO(_read_text(path), newline=None)
    for number, line in enumerate(lines, 1):
        if _is_error_cell(line):
            raise UsageError(
                f"{path}, line {number}: this is a spreadsheet's error, not a start; correct the "
                "cell, or put a space after the # of a comment"
            )
        match = _LINE.fullmatch(line)
        if not match:
            raise UsageError(f"{path}, line {number}: write one whole number on each line")
        if not match["start"]:
            continue  # a blank line or a comment
        start = int(match["start"])
        if start > last_start:
            raise UsageError(f"{path}, line {number}: the start must be from 0 to {last_start}")
        starts.append(start)
    if not starts:
        raise UsageError(f"{path} holds no starts; write one on each line")
    return starts


def _is_error_cell(line: str) -> bool:
    match = _FIRST_CELL.match(line)
    if not match:
        return False
    word = match[1]
    is_marked = word.isupper() and word.endswith(("!", "?"))
    return is_marked or word.upper() in _UNMARKED_ERRORS


def _open(path: Path) -> BinaryIO:
    if str(path) == "-":
        return sys.stdin.buffer
    return open(path, "rb")


def _read_text(path: Path) -> str:
    try:
        with _open(path) as file:
            stored = file.read(MAX_FILE_BYTES + 1)
        if len(stored) > MAX_FILE_BYTES:
            raise UsageError(f"{path} is larger than 64 MiB; split it, or use Client.iter_many")
        return decode_text(stored)
    except OSError as error:
        raise UsageError(f"cannot read {path} ({error.strerror}); check the path") from None
    except UnicodeError:
        raise UsageError(f"{path} is not text; save it as UTF-8") from None
