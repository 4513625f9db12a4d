"""What is read in place of a name that is no file.

A client that stopped at a missing name would tell the servers that it is missing. So every read by
name retrieves something, and fails only afterwards. This module alone decides what is retrieved,
and no front end has a stand-in of its own.
"""

import hmac
import secrets
from bisect import bisect_right
from collections.abc import Sequence
from copy import copy
from itertools import accumulate
from typing import NamedTuple

from pcbr.core.errors import UsageError
from pcbr.core.formats import spelling
from pcbr.core.formats.index import FileInfo, name_to_text


class Located(NamedTuple):
    """The file to read for a name. With an `error`, the name is no file and this is a stand-in."""

    file: FileInfo
    error: UsageError | None = None

    def raise_if_missing(self) -> None:
        """Call this only after the read, so that a failed read is reported first, for any name."""
        if self.error:
            raise copy(self.error)  # a cycle through the original would keep the caller's data


class StandIns:
    """The stand-ins of one client. A name gets the same one each time, in all its spellings."""

    def __init__(self) -> None:
        self._secret = secrets.token_bytes(32)

    def file(self, name: bytes, size: int, data_bytes: int) -> FileInfo:
        """A file of that size, at an offset drawn at random, which matters only with regions.

        It has the name, so that its windows are cached as a real file's are.
        """
        offset = min(self._draw(b"offset", name, data_bytes), data_bytes - size)
        return FileInfo(name_to_text(spelling.canonical(name)), offset, size)

    def size_power(self, name: bytes, files_by_power: Sequence[int]) -> int:
        """The size class of a file drawn at random, as a power of two."""
        running_totals = list(accumulate(files_by_power))
        return bisect_right(running_totals, self._draw(b"file", name, running_totals[-1]))

    def size_in_class(self, name: bytes, power: int, largest_file: int) -> int:
        """A size drawn at random from that size class.

        The windows of a long file show its size more exactly than its class does.
        """
        greatest = min(1 << power, largest_file)
        below_the_class = (1 << power) // 2
        return greatest - self._draw(b"size", name, greatest - below_the_class)

    def _draw(self, purpose: bytes, name: bytes, bound: int) -> int:
        """A number below `bound`, keyed by the client's secret.

        Without the secret, a server could work the number out for a name that it suspects.
        """
        drawn = hmac.digest(self._secret, purpose + b":" + spelling.canonical(name), "sha256")
        return int.from_bytes(drawn) % bound
