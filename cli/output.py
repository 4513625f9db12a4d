"""Where `get` writes: a file that appears whole or not at all, or a stream."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pcbr.core.errors import UsageError
from pcbr.core.formats.index import name_to_bytes
from pcbr.disk.draft import Draft


def inside_folder(output: str | None, name: str) -> str | None:
    """If `output` is a folder, the place in it for the last part of a dataset's `name`."""
    if not output or output == "-" or not os.path.isdir(folder := os.path.expanduser(output)):
        return output
    path = Path(folder).absolute() / os.fsdecode(name_to_bytes(name).rpartition(b"/")[2])
    if os.path.islink(path) or (os.path.exists(path) and not os.path.isfile(path)):
        raise UsageError(f"{path} exists and is not a plain file; remove it, or name the output")
    return str(path)


@contextmanager
def open_output(output: str | None) -> Iterator[tuple[BinaryIO, Path | None]]:
    """The output, and a folder with room for a large block (None for the system's own)."""
    if output is None and sys.stdout.isatty():
        raise UsageError("the data would go to the terminal; add -o FILE or a pipe, or use -o -")
    if output is None or output in ("-", "/dev/stdout"):
        yield sys.stdout.buffer, None
        sys.stdout.buffer.flush()
        return
    path = os.path.expanduser(output)
    if not os.path.basename(path) and not os.path.exists(path):
        raise UsageError(
            f"cannot write {path} (no such folder); create it, or choose another output"
        )
    try:
        # A device or a pipe must not be replaced, and on a folder `open` has the right error.
        if not os.path.basename(path) or (os.path.exists(path) and not os.path.isfile(path)):
            with open(path, "wb") as stream:
                yield stream, None
            return
        target = Path(os.path.realpath(path))
        with Draft(target.parent) as draft:
            if target.exists():
                os.fchmod(draft.file.fileno(), target.stat().st_mode & 0o777)
            yield draft.file, target.parent
            draft.publish(target)
    except OSError as error:
        raise UsageError(
            f"cannot write {path} ({error.strerror}); check its folder, or choose another output"
        ) from None
