"""The error for a name that is no file, with the one that may have been meant."""

from bisect import bisect_left
from collections.abc import Sequence
from copy import copy
from difflib import get_close_matches
from typing import Any, Self

from pcbr.core.errors import NoSuchFileError, UsageError
from pcbr.core.formats.index import Entry, Index, name_to_text
from pcbr.core.text import printable

_COMPARED = 2000  # names near the typed one; difflib takes about 20 µs over each


def shown(name: bytes) -> str:
    return f"'{printable(name_to_text(name))}'"


class MissingError(NoSuchFileError):
    """The error for an absent name, whose text suggests a similar one if the index is at hand.

    The search waits until somebody reads the text, so that no server can time it.
    """

    def __init__(self, kind: str, name: bytes, index: Index | None) -> None:
        super().__init__(f"the dataset has no {kind} {shown(name)}")
        self._kind = kind
        self.name = name
        self._index = index

    def __copy__(self) -> Self:
        return type(self)(self._kind, self.name, self._index)

    def __str__(self) -> str:
        meant = _closest(self._index, self.name) if self._index else None
        advice = f"did you mean {shown(meant)}?" if meant else "`pcbr ls` lists them"
        return f"{self.args[0]}; {advice}"

    def __reduce__(self) -> Any:
        return NoSuchFileError, (str(self),)


# Tracebacks show the public name.
MissingError.__module__ = NoSuchFileError.__module__
MissingError.__qualname__ = "NoSuchFileError"


def all_or_raise(found: Sequence[Entry | UsageError]) -> list[Entry]:
    """Return the entries if every name was found. Otherwise raise one error for all failures."""
    entries = [each for each in found if not isinstance(each, UsageError)]
    errors = {each.args: each for each in found if isinstance(each, UsageError)}  # without repeats
    if not errors:
        return entries
    if len(errors) == 1:
        (error,) = errors.values()
        raise copy(error)  # a cycle through the original would keep the caller's data
    absent = [shown(each.name) for each in errors.values() if isinstance(each, MissingError)]
    problems = [str(each) for each in errors.values() if not isinstance(each, MissingError)]
    if absent:
        problems.insert(0, f"the dataset has no file {' or '.join(absent)}; `pcbr ls` lists them")
    raise NoSuchFileError("; ".join(problems))


def _closest(index: Index, name: bytes) -> bytes | None:
    """The name that was most likely meant, if any is similar."""
    return _in_other_case(index, name) or _in_other_folder(index, name) or _misspelt(index, name)


def _in_other_case(index: Index, name: bytes) -> bytes | None:
    lowered = name.lower()
    return next((each for each in index.names if each.lower() == lowered), None)


def _in_other_folder(index: Index, name: bytes) -> bytes | None:
    ending = b"/" + name.lower().rpartition(b"/")[2]
    return next((each for each in index.names if (b"/" + each.lower()).endswith(ending)), None)


def _misspelt(index: Index, name: bytes) -> bytes | None:
    """The most similar file or folder among the name's neighbours in the index."""
    folder = _parent(name)
    while not index.below(folder):
        folder = _parent(folder)
    numbers = index.below(folder)
    in_the_folder = index.names[numbers.start : numbers.stop]
    first = max(0, bisect_left(in_the_folder, name) - _COMPARED // 2)
    neighbours = in_the_folder[first : first + _COMPARED]
    folders = {_parent(each) + b"/" for each in neighbours if b"/" in each}
    matches = get_close_matches(name, [*neighbours, *sorted(folders)], n=1, cutoff=0.75)
    return matches[0] if matches else None


def _parent(name: bytes) -> bytes:
    return name.rpartition(b"/")[0]
