"""Writes a dataset. The same input gives the same bytes, and the folder appears in one step."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from hashlib import sha256
from pathlib import Path
from typing import Protocol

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

# One write holds at most this many bytes, and this many messages.
_WRITE_BYTES = 8 << 20
_WRITE_MESSAGES = 1 << 16


class FileToPack(Protocol):
    """What `write_dataset` needs of a file, which may be on disk or in memory."""

    @property
    def name(self) -> bytes: ...

    @property
    def size(self) -> int: ...

    def read(self) -> Iterator[bytes | memoryview]: ...


def pack(
    source: Path,
    output: Path,
    message_bytes: int | None = None,
    replace: bool = False,
    progress: Callable[[int, int], object] = lambda done, total: None,
    *,
    exclude: Sequence[str] = (),
    follow_links: bool = False,
) -> Manifest:
    """Pack a file or a folder into a dataset at `output`, and return its manifest."""
    sources = find_sources(source, exclude, follow_links)
    data_bytes = sum(file.size for file in sources)
    if data_bytes == 0:
        if exclude:
            raise UsageError(f"--exclude leaves no bytes of {source}; exclude less")
        raise UsageError(f"{source} is empty; a dataset must hold at least one byte")
    target = Path(os.path.realpath(output))
    real_source = Path(os.path.realpath(source))
    if target.is_relative_to(real_source) or real_source.is_relative_to(target):
        raise UsageError(f"{output} and {source} lie one inside the other; choose another output")
    return write_dataset(sources, output, message_bytes, replace, progress)


def check_output(output: Path, replace: bool) -> None:
    """Refuse an output that could not be written, before any long work is done for it."""
    with suppress(OSError):  # writing will meet it again, and explain it
        _check_target(Path(os.path.realpath(output)), replace)


def write_dataset(
    sources: Sequence[FileToPack],
    output: Path,
    message_bytes: int | None,
    replace: bool,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Manifest:
    """Write files, which are in the order of their names, as a dataset."""
    target = Path(os.path.realpath(output))
    geometry = Geometry.choose(sum(file.size for file in sources), message_bytes)
    index = encode_index((file.name, file.size) for file in sources)
    if len(index) > MAX_INDEX_BYTES:
        raise UsageError("the files' names take more than 1 GiB; split the folder")
    try:
        staging.clear_abandoned(target)
        _check_target(target, replace)
        target.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            drafts = {name: stack.enter_context(staging.new_draft(target)) for name in FILES}
            digests_hash = _write_messages(sources, geometry, drafts, progress)
            manifest = Manifest.create(geometry, digests_hash, index)
            drafts[INDEX].file.write(index)
            drafts[MANIFEST].file.write(manifest.stored)
            _publish(drafts, target, replace)
    except OSError as error:
        raise DatasetError(
            f"cannot write {output} ({error.strerror}); nothing was changed, so make room or "
            "choose another output"
        ) from None
    return manifest


def _write_messages(
    sources: Iterable[FileToPack],
    geometry: Geometry,
    drafts: dict[str, Draft],
    progress: Callable[[int, int], object],
) -> str:
    """Write the messages and their digests. Return the SHA-256 of the digests, in hex."""
    digests_hash = sha256()
    done_bytes = 0
    contents = (data for file in sources for data in file.read())
    for messages in _cut_into_messages(contents, geometry.message_bytes):
        digests = b"".join(message_digests(messages))
        digests_hash.update(digests)
        drafts[DIGESTS].file.write(digests)
        drafts[MESSAGES].file.write(messages.data)
        done_bytes = min(done_bytes + messages.size, geometry.data_bytes)
        progress(done_bytes, geometry.data_bytes)
    return digests_hash.hexdigest()


def _check_target(target: Path, replace: bool) -> bool:
    """Return whether a dataset is there to be replaced. Raise rather than overwrite all else."""
    if not target.exists():
        return False
    if target.is_dir() and not os.listdir(target):
        return False
    is_dataset = (target / MANIFEST).is_file() and set(os.listdir(target)) <= set(FILES)
    if not is_dataset:
        raise UsageError(f"{target} exists and is not a dataset; choose another output")
    if not replace:
        raise UsageError(f"{target} already holds a dataset; add --force to replace it")
    return True


def _cut_into_messages(
    contents: Iterable[bytes | memoryview], message_bytes: int
) -> Iterator[Bytes]:
    """Yield arrays of whole messages, one to a row, with the very last padded with zeros.

    All of them share one buffer, so each is valid only until the next is asked for.
    """
    rows = max(1, min(_WRITE_BYTES // message_bytes, _WRITE_MESSAGES))
    buffer = np.empty((rows, message_bytes), np.uint8)
    flat = buffer.reshape(-1).data
    filled = 0
    for data in contents:
        remaining = memoryview(data)
        while remaining:
            size = min(len(remaining), len(flat) - filled)
            flat[filled : filled + size] = remaining[:size]
            remaining = remaining[size:]
            filled += size
            if filled == len(flat):
                yield buffer
                filled = 0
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
