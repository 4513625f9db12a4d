"""The lines of a table's file, in any encoding in which editors and spreadsheets save text."""

import codecs
import io
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO, TextIO

from pcbr.core.errors import UsageError
from pcbr.core.text import encoding_of

# A longer line is cut at about this length. It is then refused, for its long key or value.
MAX_LINE_CHARACTERS = 8 << 20

_PIECE_CHARACTERS = 64 << 10
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 4 << 20


class LineError(UsageError):
    """Something is wrong with a line of the table. Lines count from 1."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(line, problem)

    def __str__(self) -> str:
        return f"line {self.args[0]}: {self.args[1]}"


class Lines:
    """A file's lines, each ending in a plain newline, whichever the file has.

    Attributes:
        sample: the first lines, from which the table's format is worked out.
    """

    def __init__(self, file: BinaryIO) -> None:
        start = file.read(len(codecs.BOM_UTF32))
        whole = io.BufferedReader(_Rejoined(start, file))
        # A byte that is not UTF-8 is kept, so that the error can name its line.
        text = io.TextIOWrapper(whole, encoding_of(start), "surrogateescape")
        self._rest = chain.from_iterable(map(io.StringIO, _whole_lines_in_pieces(text)))
        self.sample: list[str] = []
        characters = 0
        for line in self._rest:
            self.sample.append(line)
            characters += len(line)
            if "\0" in line:
                problem = "it holds a zero byte; save the table as CSV or text, in UTF-8"
                raise LineError(len(self.sample), problem)
            if len(self.sample) == _SAMPLE_LINES or characters >= _SAMPLE_CHARACTERS:
                break

    def after(self, skipped: int) -> Iterator[str]:
        """All lines but the first few, which must lie in the sample. Call this only once."""
        return chain(self.sample[skipped:], self._rest)


def _whole_lines_in_pieces(text: TextIO) -> Iterator[str]:
    """Read many lines at a time, which is much faster than a `readline` with a limit for each."""
    while piece := text.read(_PIECE_CHARACTERS):
        yield piece + text.readline(MAX_LINE_CHARACTERS)


class _Rejoined(io.RawIOBase):
    """The bytes already read from a file, and then its rest. A pipe could not seek back."""

    def __init__(self, start: bytes, rest: BinaryIO) -> None:
        self._start = start
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "memoryview") -> int:  # type: ignore[override]
        data = self._start or self._rest.read(len(buffer))
        self._start = b""
        buffer[: len(data)] = data
        return len(data)
