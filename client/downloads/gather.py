"""Retrieves several files and folders as one batch, and recreates them under a local folder.

Whole blocks go to one scratch file, so that no work between two calls follows a file's true size.
If the whole dataset costs less than the blocks, it goes there instead. The files are cut from the
scratch file afterwards.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, NamedTuple

from pcbr.client.downloads.output import (
    Destination,
    Output,
    explaining_write_errors,
    local_folder,
    place_under,
)
from pcbr.client.downloads.writing import HangUp, ProgressCallback, write_everything, write_spans
from pcbr.client.files.names import Target
from pcbr.client.files.suggestions import all_or_raise
from pcbr.client.retrieval.retriever import Retriever
from pcbr.client.retrieval.traffic import Progress
from pcbr.core.formats.index import Entry, FileInfo, name_to_bytes
from pcbr.disk.draft import Draft

_COPY_BYTES = 1 << 20


class _InScratch(NamedTuple):
    """A file or a folder, and where its first byte lies in the scratch file."""

    entry: Entry
    position: int


def gather(
    retriever: Retriever,
    targets: Sequence[Target],
    to: Destination,
    callback: ProgressCallback,
    hang_up: HangUp,
) -> int:
    """Write the targets under the folder `to`, and return the number of bytes.

    Nothing is written there unless every name exists, and every file's place is safe.
    """
    folder = local_folder(to)
    nearest_existing = next(each for each in (folder, *folder.parents) if each.exists())
    with explaining_write_errors(folder), TemporaryFile(dir=nearest_existing) as scratch:
        output = Output(scratch, nearest_existing)
        positions = _retrieve(retriever, targets, output, callback, hang_up)
        found = all_or_raise([target.found for target in targets])
        entries = map(_InScratch, found, positions)
        files = [file for entry in entries for file in _files_of(retriever, entry)]
        by_place = {place_under(folder, file.entry.name): file for file in files}
        for path, file in by_place.items():
            _copy(scratch, file, path)
    return sum(file.entry.size for file in by_place.values())


def _retrieve(
    retriever: Retriever,
    targets: Sequence[Target],
    scratch: Output,
    callback: ProgressCallback,
    hang_up: HangUp,
) -> list[int]:
    """Fill the scratch file, and return where each target's first byte lies in it."""
    message_bytes = retriever.geometry.message_bytes
    spans = [target.span for target in targets]
    block_counts = Counter(span.block_length for span in spans)
    progress = Progress(callback, sum(span.block_length for span in spans) * message_bytes)
    if retriever.everything_is_cheaper(block_counts):
        write_everything(retriever, scratch, progress, hang_up)
        return [span.start * message_bytes + span.keep.start for span in spans]

    positions = [0] * len(spans)
    written = 0
    for block_length in sorted(block_counts):
        block_bytes = block_length * message_bytes
        whole_blocks = []
        for number, span in enumerate(spans):
            if span.block_length == block_length:
                whole_blocks.append(replace(span, keep=range(block_bytes)))
                positions[number] = written + span.keep.start
                written += block_bytes
        is_last = block_length == max(block_counts)
        hang_up_now = hang_up if is_last else None
        write_spans(retriever, whole_blocks, len(whole_blocks), scratch, progress, hang_up_now)
    return positions


def _files_of(retriever: Retriever, retrieved: _InScratch) -> Iterator[_InScratch]:
    """A file itself, or all files below a folder."""
    entry, position = retrieved
    if isinstance(entry, FileInfo):
        yield retrieved
        return
    index = retriever.tables.index
    for number in index.below(name_to_bytes(entry.name)):
        file = index[number]
        yield _InScratch(file, position + file.offset - entry.offset)


def _copy(scratch: IO[bytes], file: _InScratch, path: Path) -> None:
    size = file.entry.size
    path.parent.mkdir(parents=True, exist_ok=True)
    with Draft(path.parent) as draft:
        draft.copy_mode(path)
        scratch.seek(file.position)
        for done in range(0, size, _COPY_BYTES):
            draft.file.write(scratch.read(min(_COPY_BYTES, size - done)))
        draft.publish(path, durable=False)  # a sync for each of many files would take minutes
