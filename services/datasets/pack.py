"""Writes a dataset. The same input gives the same bytes, and the folder appears in one step."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from hashlib import sha256
from pathlib import Path

import numpy as np

from pcbr.core.errors import DatasetError, UsageError
from pcbr.core.formats.index import MAX_INDEX_BYTES, encode_index
from pcbr.core.formats.manifest import Manifest
from pcbr.core.geometry import Bytes, Geometry, ceil_div
from pcbr.core.verify import message_digests
from pcbr.disk.draft import Draft
from pcbr.services.datasets import staging
from pcbr.services.datasets.dataset import DIGESTS, FILES, INDEX, MANIFEST, MESSAGES
from pcbr.services.datasets.sources import find_sources

_WRITE_BYTES = 8 << 20


def pack(
    source: Path,
    output: Path,
    message_bytes: int | None = None,
    replace: bool = False,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Manifest:
    target = Path(os.path.realpath(output))
    sources = find_sources(source)
    if not (data_bytes := sum(file.size for file in sources)):
        raise UsageError(f"{source} is empty; a dataset must hold at least one byte")
    geometry = Geometry.choose(data_bytes, message_bytes)
    index = encode_index((file.name, file.size) for file in sources)
    if len(index) > MAX_INDEX_BYTES:
        raise UsageError(f"the names in {source} take more than 1 GiB; split the folder")
    real_source = Path(os.path.realpath(source))
    if target.is_relative_to(real_source) or real_source.is_relative_to(target):
        raise UsageError(f"{output} and {source} lie one inside the other; choose another output")

    try:
        staging.clear_abandoned(target)
        _check_target(target, replace)
        target.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            drafts = {name: stack.enter_context(staging.new_draft(target)) for name in FILES}
            digests_hash, done = sha256(), 0
            chunks = (chunk for file in sources for chunk in file.read())
            for messages in _cut(chunks, geometry.message_bytes):
                digests = b"".join(message_digests(messages))
                digests_hash.update(digests)
                drafts[DIGESTS].file.write(digests)
                drafts[MESSAGES].file.write(messages.data)
                progress(done := min(done + messages.size, data_bytes), data_bytes)
            manifest = Manifest.create(geometry, digests_hash.hexdigest(), index)
            drafts[INDEX].file.write(index)
            drafts[MANIFEST].file.write(manifest.stored)
            _publish(drafts, target, replace)
    except OSError as error:
        raise DatasetError(
            f"cannot write {output} ({error.strerror}); nothing was changed, so make room or "
            "choose another output"
        ) from None
    return manifest


def _check_target(target: Path, replace: bool) -> bool:
    """Whether a dataset is there to be replaced. Nothing else is ever overwritten."""
    if not target.exists() or (target.is_dir() and not os.listdir(target)):
        return False
    if not (target / MANIFEST).is_file() or not set(os.listdir(target)) <= set(FILES):
        raise UsageError(f"{target} exists and is not a dataset; choose another output")
    if not replace:
        raise UsageError(f"{target} already holds a dataset; add --force to replace it")
    return True


def _cut(chunks: Iterable[bytes], message_bytes: int) -> Iterator[Bytes]:
    """Whole messages, one to a row and the last padded with zeros, in a buffer that is reused."""
    rows = max(1, min(_WRITE_BYTES // message_bytes, 1 << 16))
    buffer = np.empty((rows, message_bytes), np.uint8)
    flat, filled = buffer.reshape(-1).data, 0
    for whole in chunks:
        chunk = memoryview(whole)
        while chunk:
            size = min(len(chunk), len(flat) - filled)
            flat[filled : filled + size] = chunk[:size]
            chunk, filled = chunk[size:], (filled + size) % len(flat)
            if not filled:
                yield buffer
    if filled:
        buffer.reshape(-1)[filled:] = 0
        yield buffer[: ceil_div(filled, message_bytes)]


def _publish(drafts: dict[str, Draft], target: Path, replace: bool) -> None:
    """Put the dataset in place. An OSError means that the target is as it was."""
    for draft in drafts.values():  # the slow part, while nothing has a name yet
        draft.sync()
    with staging.staged(target) as folder:
        for name, draft in drafts.items():
            draft.publish(folder / name)
        staging.sync_folder(folder)
        if _check_target(target, replace):
            staging.exchange(folder, target)
        else:
            folder.rename(target)
        try:
            staging.sync_folder(target.parent)
        except OSError as error:
            raise DatasetError(
                f"{target} holds the new dataset, but the disk did not confirm it "
                f"({error.strerror}), so a crash could lose it; check the disk, then pack again "
                "with --force"
            ) from None
