"""Errors, sorted by who must act. Their text never holds a start, an offset or a query."""

from typing import Any, Self


class PcbrError(Exception):
    """The base of every error that pcbr raises."""

    def __copy__(self) -> Self:
        """Copy the error without its traceback.

        The default copy would keep the traceback once Dask has been imported.
        """
        reduced: Any = self.__reduce__()
        arguments = reduced[1]
        twin = type(self)(*arguments)
        vars(twin).update(vars(self))
        return twin


class UsageError(PcbrError, ValueError):
    """The caller asked for something that cannot be done, or not safely."""


class NoSuchFileError(UsageError, FileNotFoundError):
    """The dataset has no file of that name."""


class NotAFileError(NoSuchFileError):
    """A file was asked for, and the name is a folder's. `folder` is its name in the dataset."""

    folder = ""


class DatasetError(PcbrError):
    """A dataset cannot be written, is damaged, or is not the same on all servers."""


class MalformedTableError(DatasetError):
    """A table of records has the right digests, but was not packed as it should be."""


class WithdrawnError(DatasetError):
    """The servers have moved on from a client's version. Each front end has its own remedy."""

    def __str__(self) -> str:
        return self.advising("call refresh()")

    def advising(self, remedy: str) -> str:
        """Return the message with a front end's own way to move to the new version."""
        return f"{self.args[0]}; {remedy} to use the new one, or change the id if it is pinned"


class ServerError(PcbrError):
    """A server is down, refuses, stalls or breaks the protocol. `server` is its address."""

    def __init__(self, server: str, problem: str) -> None:
        super().__init__(server, problem)
        self.server = server

    def __str__(self) -> str:
        return f"server {self.server} {self.args[1]}"


class VerificationError(PcbrError):
    """Well-formed answers decoded to the wrong bytes, so a server is faulty or lying."""


class MalformedError(PcbrError):
    """Bytes from outside break their format. Whoever read them says where they came from."""


class BackendError(PcbrError):
    """A back end cannot start, or cannot answer."""


class WrongAnswerError(PcbrError):
    """A back end failed its self-check. Falling back to another would hide a faulty machine."""
