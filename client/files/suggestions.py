"""The error for a name that is no file, with the one that may have been meant."""

from difflib import get_close_matches
from typing import Any, Self

from pcbr.core.errors import NoSuchFileError
from pcbr.core.formats.index import Index, name_to_text
from pcbr.core.text import printable

_COMPARED = 2000  # names near the typed one; difflib takes about 20 µs over each


def shown(name: bytes) -> str:
    return f"'{printable(name_to_text(name))}'"


class MissingError(NoSuchFileError):
    """The search waits until somebody reads the text, so that no server can time it."""

    def __init__(self, kind: str, name: bytes, index: Index | None) -> None:
        super().__init__(f"the dataset has no {kind} {shown(name)}")
        self._kind, self._name, self._index = kind, name, index

    def __copy__(self) -> Self:
        return type(self)(self._kind, self._name, self._index)

    def __str__(self) -> str:
        meant = _closest(self._index, self._name) if self._index else None
        advice = f"did you mean {shown(meant)}?" if meant else "`pcbr ls` lists them"
        return f"{self.args[0]}; {advice}"

    def __reduce__(self) -> Any:
        return NoSuchFileError, (str(self),)


# Tracebacks show the public name.
MissingError.__module__, MissingError.__qualname__ = NoSuchFileError.__module__, "NoSuchFileError"


def _closest(index: Index, name: bytes) -> bytes | None:
    """In other case, else in another folder, else with a slip of the fingers."""
    folded = name.lower()
    last = b"/" + folded.rpartition(b"/")[2]
    for fits in folded.__eq__, lambda other: (b"/" + other).endswith(last):
        if match := next((each for each in index.names if fits(each.lower())), None):
            return match
    folder = name
    while not (numbers := index.below(folder := folder.rpartition(b"/")[0])):
        pass
    near = index.names[numbers.start : numbers.stop]
    middle = max(0, sum(each < name for each in near) - _COMPARED // 2)
    near = near[middle : middle + _COMPARED]
    folders = {each.rpartition(b"/")[0] + b"/" for each in near if b"/" in each}
    return next(iter(get_close_matches(name, [*near, *sorted(folders)], 1, 0.75)), None)
