"""Retrieves blocks of any size and number in bounded memory, and writes their wanted bytes."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import IO

from pcbr.client.downloads.output import Output
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.retriever import Retriever
from pcbr.client.retrieval.traffic import UNWATCHED, Progress
from pcbr.core.geometry import Span
from pcbr.core.schemes.choice import BATCH_BYTES

ProgressCallback = Callable[[int, int], object] | None
HangUp = Callable[[], object] | None  # closes the client's connections, if the caller allows that

_FILLER = bytes(1 << 20)


def read_span(retriever: Retriever, span: Span) -> bytes:
    """The wanted bytes of a span. A large block that disguises them goes to a temporary file."""
    if span.block_length * retriever.geometry.message_bytes <= BATCH_BYTES:
        return retriever.fetch(span)
    with closing(_retrieve_to_a_file(retriever, span, None, UNWATCHED)) as block:
        return block.take(span)


def write_spans(
    retriever: Retriever,
    spans: Iterable[Span],
    count: int,
    output: Output,
    progress: Progress,
    hang_up: HangUp,
) -> int:
    """Write the wanted bytes of `count` spans of one block length, and return how many they are.

    The time that writing takes would tell how much of a block was wanted. So this hangs up before
    it writes the last span, or else fills the file up to the blocks' size and cuts it short again.
    """
    remaining = iter(spans)
    first = next(remaining, None)
    if first is None:
        return 0
    spans = chain([first], remaining)
    block_bytes = first.block_length * retriever.geometry.message_bytes
    blocks: Iterable[Iterable[memoryview]]
    if block_bytes <= BATCH_BYTES:
        blocks = ([memoryview(block)] for block in retriever.fetch_many(spans, progress, count))
    else:
        blocks = _retrieve_through_files(retriever, spans, output.scratch, progress)

    written = 0
    for number, pieces in enumerate(blocks, 1):
        if hang_up and number == count:
            hang_up()
        for piece in pieces:
            output.file.write(piece)
            written += len(piece)
    if output.scratch and not hang_up:
        _write_and_remove_filler(output.file, count * block_bytes - written)
    return written


def write_everything(
    retriever: Retriever, output: Output, progress: Progress, hang_up: HangUp
) -> None:
    """Write all of the dataset. That takes equally long whatever is wanted of it."""
    geometry = retriever.geometry
    with closing(FileBlock(geometry.messages, geometry.message_bytes, output.scratch)) as block:
        retriever.fetch_everything(block, progress)
        if hang_up:
            hang_up()
        output.file.writelines(block.pieces(geometry.block(0, geometry.messages)))


def _write_and_remove_filler(file: IO[bytes], size: int) -> None:
    for position in range(0, size, len(_FILLER)):
        file.write(_FILLER[: size - position])
    file.flush()
    os.fsync(file.fileno())
    file.truncate(file.tell() - size)


def _retrieve_through_files(
    retriever: Retriever, spans: Iterable[Span], scratch: Path | None, progress: Progress
) -> Iterator[Iterator[memoryview]]:
    """For each span, its wanted bytes in pieces. One block at a time is on disk."""
    for span in spans:
        with closing(_retrieve_to_a_file(retriever, span, scratch, progress)) as block:
            yield block.pieces(span)


def _retrieve_to_a_file(
    retriever: Retriever, span: Span, scratch: Path | None, progress: Progress
) -> FileBlock:
    block = FileBlock(span.block_length, retriever.geometry.message_bytes, scratch)
    try:
        retriever.fetch_to_file(span, block, progress)
    except BaseException:
        block.close()
        raise
    return block
