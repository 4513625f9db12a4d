"""Where `get` writes: a file that appears whole or not at all, or a stream."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from pcbr.core.draft import Draft
from pcbr.core.errors import UsageError


@contextmanager
def open_output(path: Path | None) -> Iterator[tuple[BinaryIO, Path | None]]:
    """The output, and a folder with room for a large block (None for the system's own)."""
    if path is None and sys.stdout.isatty():
        raise UsageError(
            "the data would go to the terminal; add -o FILE or a pipe, or force it with -o -"
        )
    if path is None or str(path) in ("-", "/dev/stdout"):
        yield sys.stdout.buffer, None
        sys.stdout.buffer.flush()
        return
    try:
        with ExitStack() as stack:
            if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
                yield stack.enter_context(open(path, "wb")), None
                return
            target = Path(os.path.realpath(path))
            draft = stack.enter_context(Draft(target.parent))
            if target.exists():
                os.fchmod(draft.file.fileno(), target.stat().st_mode & 0o777)
            yield draft.file, target.parent
            draft.publish(target)
    except OSError as error:
        raise UsageError(
            f"cannot write {path} ({error.strerror}); check its folder, or choose another output"
        ) from None
