"""The keys of `pcbr lookup`. All are checked before anything is sent, and no error repeats one."""

import codecs
import io
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO, BinaryIO

from pcbr.core.errors import UsageError
from pcbr.core.formats.records import MAX_KEY_BYTES
from pcbr.core.text import encoding_of

STDIN = Path("-")

_LENGTH_BYTES = 2  # enough for MAX_KEY_BYTES
_CHUNK_BYTES = 64 << 10
# Bytes that are not UTF-8, or the zeros of UTF-16 without a byte-order mark. Taken as they are,
# such lines would be reported as absent.
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


class KeyList:
    """Any number of keys, kept in a file. Add them all, then go through them one pass at a time."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[bytes]:
        self._file.seek(0)
        for _ in range(self._count):
            length = int.from_bytes(self._file.read(_LENGTH_BYTES), "little")
            yield self._file.read(length)

    def add(self, text: str, origin: str) -> None:
        """Add one key. `origin` says where it came from, for errors."""
        key = text.encode("utf-8", "surrogateescape")
        if not key:
            raise UsageError(f"{origin} is empty; give a key, or leave it out")
        if len(key) > MAX_KEY_BYTES:
            raise UsageError(
                f"{origin} is longer than a key's limit of {MAX_KEY_BYTES:,} bytes; "
                "give one key on each line, or in each argument"
            )
        self._file.write(len(key).to_bytes(_LENGTH_BYTES, "little") + key)
        self._count += 1

    def add_file(self, path: Path) -> None:
        """Add the key on each line that is not blank, exactly as it is written."""
        name = "stdin" if path == STDIN else str(path)
        for number, line in enumerate(_read_lines(path, name), 1):
            origin = f"{name}, line {number}"
            if _NOT_TEXT.search(line):
                raise UsageError(f"{origin} is not UTF-8 text; save the keys as UTF-8")
            key = line.removeprefix("\ufeff")  # joined files have a byte-order mark each
            is_blank = key.isspace() or not key
            is_too_long = len(key) > MAX_KEY_BYTES  # then it may be cut off, so `add` refuses it
            if is_too_long or not is_blank:
                self.add(key, origin)


def _read_lines(path: Path, name: str) -> Iterator[str]:
    try:
        if path != STDIN:
            with open(path, "rb") as file:
                yield from _split_lines(file)
        elif sys.stdin is None:
            raise UsageError("stdin is closed; give --keys a file")
        else:
            yield from _split_lines(sys.stdin.buffer)
    except OSError as error:
        raise UsageError(f"cannot read {name} ({error.strerror}); check the path") from None
    except UnicodeError:
        raise UsageError(f"{name} is not text; save the keys as UTF-8") from None


def _split_lines(file: BinaryIO) -> Iterator[str]:
    """The lines without their ends. One too long for a key is cut short, and is the last."""
    chunk = file.read(_CHUNK_BYTES)
    # The caller drops byte-order marks. "utf-8-sig" would also drop a file that is half of one.
    encoding = encoding_of(chunk).removesuffix("-sig")
    characters = codecs.getincrementaldecoder(encoding)("surrogateescape")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    unfinished = ""
    while True:
        # Only the last chunk is short. To read on would make a terminal wait for a second Ctrl-D.
        is_last = len(chunk) < _CHUNK_BYTES
        text = unfinished + decoder.decode(chunk, final=is_last)
        *lines, unfinished = text.split("\n")
        yield from lines
        if is_last or len(unfinished) > MAX_KEY_BYTES + 1:  # it may begin with a byte-order mark
            yield unfinished
            return
        chunk = file.read(_CHUNK_BYTES)
