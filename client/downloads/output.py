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

_NOT_ON_WINDOWS = set('\\:<>"|?*')


class Output(NamedTuple):
    file: IO[bytes]
    scratch: Path | None  # a folder with room for a large block; None is the system's own


def may_be_a_folder(to: Destination) -> TypeGuard[StrPath]:
    """Whether the destination is a folder, or a path at which one could be made."""
    if not isinstance(to, str | os.PathLike):
        return False
    path = os.path.expanduser(to)
    return os.path.isdir(path) or not os.path.exists(path)


def local_folder(to: Destination) -> Path:
    """The destination as a folder's absolute path. Any other destination is refused."""
    if not may_be_a_folder(to):
        raise UsageError(
            "several files or a folder need a folder to go to; give one as the output (-o)"
        )
    return Path(os.path.expanduser(to)).absolute()


def is_new_folder(to: Destination) -> bool:
    """Whether the destination ends in a slash, and does not exist yet."""
    return may_be_a_folder(to) and not os.path.basename(to) and not local_folder(to).exists()


def file_place(to: Destination, name: str) -> Destination:
    """Where one file goes: `to` itself, or if that is a folder, `name` in it."""
    if not may_be_a_folder(to):
        return to
    path = local_folder(to)
    if path.is_dir():
        return place_under(path, name)
    with explaining_write_errors(to):
        os.stat(os.path.join(path.parent, os.curdir))  # this fails unless the parent is a folder
    return to


def place_under(folder: Path, name: str) -> Path:
    """Where a dataset's file goes in a local folder. No link there may lead it elsewhere."""
    *folder_names, file_name = name.split("/")
    path = folder
    for folder_name in folder_names:
        path /= _local_name(folder_name)
        if os.path.islink(path) or (os.path.exists(path) and not os.path.isdir(path)):
            raise UsageError(f"{path} is not a plain folder; remove it, or choose another output")
    path /= _local_name(file_name)
    if os.path.islink(path) or (os.path.exists(path) and not os.path.isfile(path)):
        advice = "remove it, or choose another output"
        if path.is_dir():
            advice += ", or end a folder's name with a slash"
        raise UsageError(f"{path} is not a plain file; {advice}")
    return path


def _local_name(part: str) -> str:
    """One part of a file's name as this system spells it, unless it would lead elsewhere."""
    if part in ("", ".", ".."):  # the index has none, but name pages are not checked for them
        raise UsageError(f"no part of a file's name can be '{part}'; name the output")
    if sys.platform != "win32":
        return os.fsdecode(name_to_bytes(part))
    # A backslash or a colon would lead out of the folder, and a name like NUL to a device.
    if set(part) & _NOT_ON_WINDOWS or part[-1] in ". " or PureWindowsPath(part).is_reserved():
        raise UsageError(f"Windows allows no file called '{printable(part)}'; name the output")
    return part


@contextmanager
def open_output(to: Destination) -> Iterator[Output]:
    """The destination, open for writing. A plain file appears only if the block ends normally."""
    if not isinstance(to, str | os.PathLike):
        yield Output(to, None)
        to.flush()
        return
    path = os.path.expanduser(to)
    ends_in_a_slash = not os.path.basename(path)
    if ends_in_a_slash and not os.path.exists(path):
        raise UsageError(
            f"cannot write {path} (no such folder); create it, or choose another output"
        )
    with explaining_write_errors(path):
        # A device or a pipe must not be replaced, and on a folder `open` has the right error.
        if ends_in_a_slash or (os.path.exists(path) and not os.path.isfile(path)):
            with open(path, "wb") as stream:
                yield Output(stream, None)
            return
        target = Path(os.path.realpath(path))
        with Draft(target.parent) as draft:
            draft.copy_mode(target)
            yield Output(draft.file, target.parent)
            draft.publish(target)


@contextmanager
def explaining_write_errors(path: StrPath) -> Iterator[None]:
    try:
        yield
    except UsageError:  # some of these are OSErrors too, and already say what to do
        raise
    except OSError as error:
        raise UsageError(
            f"cannot write {path} ({error.strerror}); check its folder, or choose another output"
        ) from None
