"""Where a download goes: a file that appears whole or not at all, or a stream."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import BinaryIO, NamedTuple

from pcbr.client.network.servers import StrPath
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import name_to_bytes
from pcbr.core.text import printable
from pcbr.disk.draft import Draft

Destination = StrPath | BinaryIO


class Output(NamedTuple):
    file: BinaryIO
    scratch: Path | None  # a folder with room for a large block; None is the system's own


def inside_folder(to: Destination, name: str) -> Destination:
    """If `to` is a folder, the place in it for the last part of a dataset's `name`."""
    if not isinstance(to, str | os.PathLike) or not os.path.isdir(folder := os.path.expanduser(to)):
        return to
    path = Path(folder).absolute() / _local_name(name.rpartition("/")[2])
    if os.path.islink(path) or (os.path.exists(path) and not os.path.isfile(path)):
        raise UsageError(f"{path} exists and is not a plain file; remove it, or name the output")
    return path


def _local_name(part: str) -> str:
    """On Windows a backslash or a colon would lead out of the folder, and NUL to a device."""
    if sys.platform != "win32":
        return os.fsdecode(name_to_bytes(part))
    if set(part) & set('\\:<>"|?*') or part[-1] in ". " or PureWindowsPath(part).is_reserved():
        raise UsageError(f"Windows allows no file called '{printable(part)}'; name the output")
    return part


@contextmanager
def open_output(to: Destination) -> Iterator[Output]:
    if not isinstance(to, str | os.PathLike):
        yield Output(to, None)
        to.flush()
        return
    path = os.path.expanduser(to)
    if not os.path.basename(path) and not os.path.exists(path):
        raise UsageError(
            f"cannot write {path} (no such folder); create it, or choose another output"
        )
    try:
        # A device or a pipe must not be replaced, and on a folder `open` has the right error.
        if not os.path.basename(path) or (os.path.exists(path) and not os.path.isfile(path)):
            with open(path, "wb") as stream:
                yield Output(stream, None)
            return
        target = Path(os.path.realpath(path))
        with Draft(target.parent) as draft:
            draft.copy_mode(target)
            yield Output(draft.file, target.parent)
            draft.publish(target)
    except UsageError:
        raise
    except OSError as error:
        raise UsageError(
            f"cannot write {path} ({error.strerror}); check its folder, or choose another output"
        ) from None
