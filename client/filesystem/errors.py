"""pcbr's errors in the forms that fsspec's callers expect."""

import errno
from copy import copy
from typing import NoReturn, TypeVar

from pcbr.client import UsageError
from pcbr.core.errors import NotAFileError

_T = TypeVar("_T")


class _ReadOnlyError(PermissionError, UsageError):
    pass


class _FolderError(IsADirectoryError, UsageError):
    pass


def refuse_to_write(*arguments: object, **options: object) -> NoReturn:
    raise _ReadOnlyError(errno.EROFS, "a pcbr dataset is read-only")


def for_fsspec(error: Exception) -> Exception:
    if isinstance(error, NotAFileError):
        return _FolderError(errno.EISDIR, "it is a folder", error.folder)
    return error


def or_raise(result: _T | Exception) -> _T:
    if isinstance(result, Exception):
        raise copy(result)  # a cycle through the original would keep the caller's data
    return result
