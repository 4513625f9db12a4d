"""Blocks of any size and number, in bounded memory."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path

from pcbr.client.files.output import Output
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.retriever import Retriever
from pcbr.client.retrieval.traffic import UNWATCHED, Progress
from pcbr.core.geometry import Span
from pcbr.core.schemes.choice import BATCH_BYTES

Callback = Callable[[int, int], object] | None

_FILLER = bytes(1 << 20)


def read_span(retriever: Retriever, span: Span) -> bytes:
    """It needs memory for the wanted bytes, not for a large block that disguises them."""
    if span.block_length * retriever.geometry.message_bytes <= BATCH_BYTES:
        return retriever.fetch([span])[0]
    with closing(_on_disk(retriever, span, None, UNWATCHED)) as block:
        return block.take(span)


def write_spans(
    retriever: Retriever,
    spans: Iterable[Span],
    count: int,
    output: Output,
    progress: Progress,
    hang_up: Callable[[], object] | None,
) -> int:
    """Write `count` spans of one block length.

    The time that writing takes would tell how much of the block was wanted. So we hang up before
    the last one is written, or else fill a file up to the blocks' size, and cut it short again.
    """
    remaining = iter(spans)
    if not (first := next(remaining, None)):
        return 0
    total = count * first.block_length * retriever.geometry.message_bytes
    spans, written = chain([first], remaining), 0
    blocks: Iterable[Iterable[memoryview]]
    if total // count <= BATCH_BYTES:
        blocks = ([memoryview(block)] for block in retriever.fetch_many(spans, progress))
    else:
        blocks = _through_files(retriever, spans, output.scratch, progress)
    for number, pieces in enumerate(blocks, 1):
        if hang_up and number == count:
            hang_up()
        for piece in pieces:
            output.file.write(piece)
            written += len(piece)
    if output.scratch and not hang_up:
        for position in range(written, total, len(_FILLER)):
            output.file.write(_FILLER[: total - position])
        output.file.flush()
        os.fsync(output.file.fileno())
        output.file.truncate(output.file.tell() - (total - written))
    return written


def _through_files(
    retriever: Retriever, spans: Iterable[Span], scratch: Path | None, progress: Progress
) -> Iterator[Iterator[memoryview]]:
    for span in spans:
        with closing(_on_disk(retriever, span, scratch, progress)) as block:
            yield block.pieces(span)


def _on_disk(
    retriever: Retriever, span: Span, scratch: Path | None, progress: Progress
) -> FileBlock:
    block = FileBlock(span.block_length, retriever.geometry.message_bytes, scratch)
    try:
        retriever.fill([span], progress, block)
    except BaseException:
        block.close()
        raise
    return block
