"""Blocks of any size and number, in bounded memory."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile

from pcbr.client.files.output import Output
from pcbr.client.retrieval.blocks import FileBlock
from pcbr.client.retrieval.traffic import Progress
from pcbr.client.retrieval.version import BATCH_BYTES, Version
from pcbr.core.geometry import Span


def write_spans(
    version: Version,
    spans: Iterable[Span],
    count: int,
    output: Output,
    callback: Callable[[int, int], object] | None,
    arrived: Callable[[], object],
) -> int:
    """Write `count` spans of one block length. `arrived` is called before the last is written."""
    remaining = iter(spans)
    if not (first := next(remaining, None)):
        return 0
    block_bytes = first.block_length * version.geometry.message_bytes
    progress, written = Progress(callback, count * block_bytes), 0
    if block_bytes <= BATCH_BYTES:
        fetched = version.fetch_many(chain([first], remaining), progress)
        blocks: Iterable[Iterable[bytes]] = ([block] for block in fetched)
    else:
        blocks = _through_files(version, chain([first], remaining), output.scratch, progress)
    for number, pieces in enumerate(blocks, 1):
        if number == count:
            arrived()
        for piece in pieces:
            output.file.write(piece)
            written += len(piece)
    return written


def _through_files(
    version: Version, spans: Iterable[Span], scratch: Path | None, progress: Progress
) -> Iterator[Iterator[bytes]]:
    for span in spans:
        with TemporaryFile(dir=scratch) as file:
            block = FileBlock(file, version.geometry.message_bytes)
            version.fill([span], [block], progress)
            yield block.pieces(span)
