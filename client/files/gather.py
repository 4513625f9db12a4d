"""Several files and folders as one batch, recreated under a local folder.

Whole blocks go to one scratch file, so that nothing between the calls follows a true size. The
files are cut from it afterwards.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from pcbr.client.files.download import Callback, write_spans
from pcbr.client.files.names import Name, Target, is_written_as_folder, last_part, or_raise
from pcbr.client.files.output import (
    Destination,
    Output,
    explained,
    file_place,
    is_new_folder,
    local_folder,
    may_be_a_folder,
    place_under,
)
from pcbr.client.retrieval.retriever import Retriever
from pcbr.client.retrieval.traffic import Progress
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo, FolderInfo, name_to_bytes
from pcbr.disk.draft import Draft

_COPY_BYTES = 1 << 20


def route(to: Destination, name: Name, target: Target) -> tuple[Destination | None, Target]:
    """Where one name's file is written, or None if it is to be gathered under `to`.

    Whether this fails, and so whether there is a retrieval, must not depend on what was found.
    """
    found, span = target
    if is_new_folder(to) or (may_be_a_folder(to) and is_written_as_folder(name)):
        if isinstance(found, FileInfo):
            found = FileInfo(last_part(found.name), found.offset, len(span.keep))
        return None, Target(found, span)
    typed = file_place(to, last_part(name) or "absent")
    if not isinstance(found, FileInfo):
        return None if isinstance(found, FolderInfo) else typed, target
    try:
        return file_place(to, last_part(found.name)), target
    except UsageError as error:
        return typed, Target(error, span)


def gather(
    retriever: Retriever,
    targets: Sequence[Target],
    to: Destination,
    callback: Callback,
    hang_up: Callable[[], object] | None,
) -> int:
    """Nothing is written unless every name is there, and every place is safe."""
    folder, message_bytes = local_folder(to), retriever.geometry.message_bytes
    targets = sorted(targets, key=lambda target: target.span.block_length)
    sizes = [target.span.block_length * message_bytes for target in targets]
    progress = Progress(callback, sum(sizes))
    existing = next(each for each in (folder, *folder.parents) if each.exists())
    with explained(folder), TemporaryFile(dir=existing) as scratch:
        for size, alike in groupby(zip(sizes, targets, strict=True), lambda pair: pair[0]):
            whole = [replace(target.span, keep=range(size)) for _, target in alike]
            last = hang_up if size == sizes[-1] else None
            write_spans(retriever, whole, len(whole), Output(scratch, existing), progress, last)
        places = {
            place_under(folder, file.name): (position, file.size)
            for file, position in _files(retriever, targets, sizes)
        }
        for path, (position, size) in places.items():
            _copy(scratch, position, size, path)
    return sum(size for _, size in places.values())


def _files(
    retriever: Retriever, targets: Sequence[Target], sizes: Sequence[int]
) -> Iterator[tuple[FileInfo, int]]:
    """Each file, and where it lies in the scratch file."""
    block = 0
    for (found, span), size in zip(targets, sizes, strict=True):
        if isinstance(entry := or_raise(found), FileInfo):
            yield entry, block + span.keep.start
        else:
            index = retriever.tables.index
            for file in map(index.__getitem__, index.below(name_to_bytes(entry.name))):
                yield file, block + span.keep.start + file.offset - entry.offset
        block += size


def _copy(source: IO[bytes], position: int, size: int, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with Draft(path.parent) as draft:
        draft.copy_mode(path)
        source.seek(position)
        for done in range(0, size, _COPY_BYTES):
            draft.file.write(source.read(min(_COPY_BYTES, size - done)))
        draft.publish(path, durable=False)  # a sync for each of many files would take minutes
