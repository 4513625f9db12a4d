"""The four kinds of download: several names, one name, a range, and blocks."""

import io
from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from pcbr.client.downloads.gather import gather
from pcbr.client.downloads.output import (
    Destination,
    file_place,
    is_new_folder,
    local_folder,
    may_be_a_folder,
    open_output,
)
from pcbr.client.downloads.writing import HangUp, ProgressCallback, write_spans
from pcbr.client.files.names import Name, Names, Target, is_written_as_folder, last_part, or_raise
from pcbr.client.retrieval.traffic import Progress
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import Entry, FileInfo, FolderInfo
from pcbr.core.geometry import Span, whole_number

FoundCallback = Callable[[Entry | None], object] | None

# The arguments of `Client.download` that may be given together.
_COMBINATIONS = (
    {"names"},
    {"names", "size_class"},
    {"name"},
    {"name", "size_class"},
    {"name", "offset"},
    {"name", "offset", "size_class"},
    {"name", "length"},
    {"name", "offset", "length"},
    {"offset", "length"},
    {"starts", "count"},
)


def check_combination(name: object, size_class: bool, **others: object) -> None:
    """Refuse arguments of `Client.download` that do not say one thing."""
    given = {key for key, value in others.items() if value is not None}
    if isinstance(name, list | tuple):
        given.add("names")
    elif name is not None:
        given.add("name")
    if size_class:
        given.add("size_class")
    if given not in _COMBINATIONS:
        raise UsageError(
            "give names, one name and a range of it, an offset and a length, or starts and a "
            "count; a size class goes with names and no length"
        )


@dataclass(frozen=True)
class Download:
    """One download to `to`. Each method makes it, and returns the number of bytes written.

    Whether a retrieval is made never depends on what a name stands for. Errors that follow from a
    name are raised only afterwards.
    """

    names: Names
    to: Destination
    progress: ProgressCallback
    found: FoundCallback
    hang_up: HangUp

    def __post_init__(self) -> None:
        if isinstance(self.to, io.TextIOBase):
            raise UsageError("the data is bytes: open the output with 'wb', or give its path")

    def several_names(self, names: Sequence[Name], size_class: bool) -> int:
        local_folder(self.to)  # this refuses any other output before the look-up
        targets = self.names.targets(names, size_class, folders=True)
        for target in targets:
            self._report(target.found)
        return self._gather(targets)

    def one_name(self, name: Name, size_class: bool, offset: int | None, length: int | None) -> int:
        if offset is None and length is None:
            (target,) = self.names.targets([name], size_class, folders=may_be_a_folder(self.to))
        else:
            target = self.names.part(name, offset or 0, length, size_class)

        asks_for_a_folder = may_be_a_folder(self.to) and is_written_as_folder(name)
        if asks_for_a_folder or is_new_folder(self.to):
            self._report(target.found)
            return self._gather([_without_its_folders(target)])

        # The typed name is checked for every target, so that this fails for all or for none.
        place = file_place(self.to, last_part(name) or "absent")
        self._report(target.found)
        found = target.found
        if isinstance(found, FolderInfo):
            return self._gather([target])
        if isinstance(found, FileInfo):
            try:
                place = file_place(self.to, last_part(found.name))
            except UsageError as error:
                found = error.with_traceback(None)
        return self._write(place, [target.span], 1, target.span.block_length, found)

    def byte_range(self, offset: int, length: int) -> int:
        span = self.names.retriever.geometry.byte_range(offset, length)
        return self._write(self.to, [span], 1, span.block_length)

    def blocks(self, starts: Iterable[int], count: int) -> int:
        """Every start is checked before any is sent."""
        geometry = self.names.retriever.geometry
        geometry.check_block_length(whole_number(count, "count"))
        checked = array("Q", (geometry.block(start, count).start for start in starts))
        spans = (geometry.block(start, count) for start in checked)
        return self._write(self.to, spans, len(checked), count)

    def _report(self, found: Entry | UsageError) -> None:
        if self.found:
            self.found(None if isinstance(found, UsageError) else found)

    def _gather(self, targets: Sequence[Target]) -> int:
        return gather(self.names.retriever, targets, self.to, self.progress, self.hang_up)

    def _write(
        self,
        place: Destination,
        spans: Iterable[Span],
        span_count: int,
        block_length: int,
        found: Entry | UsageError | None = None,
    ) -> int:
        """Write the spans back to back. If `found` is an error, raise it after the retrieval."""
        retriever = self.names.retriever
        total_bytes = span_count * block_length * retriever.geometry.message_bytes
        progress = Progress(self.progress, total_bytes)
        with open_output(place) as output:
            written = write_spans(retriever, spans, span_count, output, progress, self.hang_up)
            or_raise(found)
        return written


def _without_its_folders(target: Target) -> Target:
    """A single file goes into the output folder under the last part of its name."""
    found, span = target
    if not isinstance(found, FileInfo):
        return target
    return Target(FileInfo(last_part(found.name), found.offset, len(span.keep)), span)
