"""Where a download goes: a file that appears whole or not at all, or a stream."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import IO, BinaryIO, NamedTuple, TypeGuard

from pcbr.client.network.servers import StrPath
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import name_to_bytes
from pcbr.core.text import printable
from pcbr.disk.draft import Draft

Destination = StrPath | BinaryIO


class Output(NamedTuple):
    file: IO[bytes]
    scratch: Path | None  # a folder with room for a large block; None is the system's own


def may_be_a_folder(to: Destination) -> TypeGuard[StrPath]:
    if not isinstance(to, str | os.PathLike):
        return False
    return os.path.isdir(path := os.path.expanduser(to)) or not os.path.exists(path)


def local_folder(to: Destination) -> Path:
    if not may_be_a_folder(to):
        raise UsageError(
            "several files or a folder need a folder to go to; give one as the output (-o)"
        )
    return Path(os.path.expanduser(to)).absolute()


def is_new_folder(to: Destination) -> bool:
    """As `new/` is, by its slash."""
    return may_be_a_folder(to) and not os.path.basename(to) and not local_folder(to).exists()


def file_place(to: Destination, name: str) -> Destination:
    """Where one file goes: `to` itself, or if that is a folder, `name` in it."""
    if not may_be_a_folder(to):
        return to
    if (path := local_folder(to)).is_dir():
        return place_under(path, name)
    with explained(to):
        os.stat(os.path.join(path.parent, os.curdir))
    return to


def place_under(folder: Path, name: str) -> Path:
    """Where a dataset's file goes. No link that is there may lead it elsewhere."""
    path, parts = folder, name.split("/")
    for depth, part in enumerate(parts, 1):
        path /= _local_name(part)
        kind, fits = ("file", os.path.isfile) if depth == len(parts) else ("folder", os.path.isdir)
        if os.path.islink(path) or (os.path.exists(path) and not fits(path)):
            slash = ", or end a folder's name with a slash" * (path.is_dir() and kind == "file")
            raise UsageError(
                f"{path} is not a plain {kind}; remove it, or choose another output{slash}"
            )
    return path


def _local_name(part: str) -> str:
    """On Windows a backslash or a colon would lead out of the folder, and NUL to a device."""
    if part in ("", ".", ".."):  # the index has none, but pages of names are not checked for them
        raise UsageError(f"no part of a file's name can be '{part}'; name the output")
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
    with explained(path):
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


@contextmanager
def explained(path: StrPath) -> Iterator[None]:
    try:
        yield
    except UsageError:
        raise
    except OSError as error:
        raise UsageError(
            f"cannot write {path} ({error.strerror}); check its folder, or choose another output"
        ) from None
