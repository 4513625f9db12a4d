"""The names that windowed reads have looked up, so that they need not look them up again."""

from collections import OrderedDict

from pcbr.client.network import forks
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import Entry

REMEMBERED_NAMES = 4096


class RememberedNames:
    """What the latest names of one version stand for. Safe to share between threads.

    Absent names are kept too, and all are kept as they were typed. Otherwise a skipped look-up
    would show that a name exists, or that two spellings lead to one file.
    """

    def __init__(self) -> None:
        self._found: OrderedDict[bytes, Entry | UsageError] = OrderedDict()  # the latest used last
        self._lock = forks.lock()

    def recall(self, typed: bytes) -> Entry | UsageError | None:
        with self._lock:
            if typed in self._found:
                self._found.move_to_end(typed)
            return self._found.get(typed)

    def remember(self, typed: bytes, found: Entry | UsageError) -> None:
        with self._lock:
            self._found[typed] = found
            self._found.move_to_end(typed)
            if len(self._found) > REMEMBERED_NAMES:
                self._found.popitem(last=False)
