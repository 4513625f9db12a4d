"""The public face of the client."""

import io
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from math import inf
from typing import Any, Self, TypeVar

from pcbr.client.files.download import read_span, write_spans
from pcbr.client.files.file import File
from pcbr.client.files.ladder import parse_window
from pcbr.client.files.names import Name, Names
from pcbr.client.files.output import Destination, inside_folder, open_output
from pcbr.client.files.windows import Windows
from pcbr.client.network.roster import Roster
from pcbr.client.network.servers import Server, StrPath
from pcbr.client.retrieval.traffic import Meter, Traffic
from pcbr.client.retrieval.version import Version
from pcbr.client.settings import resolve
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo, FolderInfo
from pcbr.core.formats.manifest import Pin
from pcbr.core.geometry import Span, whole_number
from pcbr.core.schemes.choice import check_scheme_name
from pcbr.core.schemes.keys import check_key_servers

_T = TypeVar("_T")


@dataclass(frozen=True)
class DatasetInfo:
    """A dataset of `data_bytes`, cut into `messages` of `message_bytes` each."""

    id: str
    data_bytes: int
    message_bytes: int
    messages: int


class Client:
    """Private reads from 2 to 16 servers that hold one dataset and do not share their queries.

    Every byte returned has been checked against the dataset id. Safe to share between threads.

    Args:
        servers: each as `HOST:PORT`, or as a `Server` for TLS.
        scheme: `auto`, `capacity`, `compact`, `shares` or `keys`.
        dataset: an id to insist on, short or long. By default, the newest that the servers share.
        insecure: allow plaintext off loopback.
        timeout: how many seconds a server may take over each MiB of an answer.
        window: the default for `open` and `windows`.
    """

    def __init__(
        self,
        servers: Iterable[str | Server],
        scheme: str = "auto",
        *,
        dataset: str | None = None,
        insecure: bool = False,
        timeout: float = 60.0,
        window: int | str | None = None,
    ) -> None:
        if isinstance(servers, str | Server):
            raise UsageError("give the servers as a list, like ['host-a:7001', 'host-b:7001']")
        check_scheme_name(scheme)
        if not (isinstance(timeout, int | float) and 0 < timeout < inf):
            raise UsageError("the timeout must be a positive number of seconds")
        self._scheme, self._window, self._meter = scheme, parse_window(window), Meter()
        self._pinned = None if dataset is None else Pin.parse(dataset)
        listed = [each if isinstance(each, Server) else Server(each) for each in servers]
        if scheme == "keys":
            check_key_servers(len(listed))
        # Dropping a server would weaken what `shares` promises about collusion.
        self._roster = Roster(listed, len(listed) if scheme == "shares" else 2, insecure, timeout)
        self._is_snapshot = False
        try:
            self.refresh()
        except BaseException:
            self.close()
            raise

    @classmethod
    def from_config(
        cls, path: StrPath | None = None, *, environment: bool = False, **overrides: Any
    ) -> Self:
        """A client with the arguments in a TOML file.

        Overrides that are not None win over the file. They are `Client`'s arguments, and `Server`'s
        `tls`, `ca`, `pin`, `cert` and `key`, for all servers or as a list with one for each. With
        `environment`, the commands' PCBR_ variables stand between the two.
        """
        return cls(**resolve(path, environment, overrides))

    @property
    def _version(self) -> Version:
        return self._names.version

    @property
    def info(self) -> DatasetInfo:
        manifest = self._version.manifest
        geometry = manifest.geometry
        return DatasetInfo(
            manifest.id, geometry.data_bytes, geometry.message_bytes, geometry.messages
        )

    def long_id(self) -> str:
        """The id with its summary's hash. Under a short pin it is worked out from the tables."""
        return self._version.long_id()

    @property
    def servers(self) -> list[str]:
        """The addresses of the servers in use, without those that have been left out."""
        return [replica.name for replica in self._roster.members(self._version.manifest.id)]

    @property
    def traffic(self) -> Traffic:
        """The bytes that this client and its snapshots have moved."""
        return self._meter.read()

    def retrieve(self, start: int, count: int) -> bytes:
        """`count` messages from `start`, the dataset's last without padding. Hides `start`."""
        version = self._version
        return version.fetch([version.geometry.block(start, count)])[0]

    def retrieve_many(self, starts: Iterable[int], count: int) -> list[bytes]:
        """`retrieve` for each start, in batches. Every start is checked before any is sent."""
        version = self._version
        return list(version.fetch_many(list(_blocks(version, starts, count))))

    def iter_many(self, starts: Iterable[int], count: int) -> Iterator[bytes]:
        """`retrieve_many` in bounded memory. It takes up to three batches of starts ahead."""
        version = self._version
        return version.fetch_many(_blocks(version, starts, count))

    def read(self, offset: int, length: int) -> bytes:
        """data[offset:offset + length]. Hides `offset`, even at or past the end of the data."""
        version = self._version
        return version.fetch([version.geometry.byte_range(offset, length)])[0]

    def read_many(self, offsets: Iterable[int], length: int) -> list[bytes]:
        """`read` for each offset, in batches. Every offset is checked before any is sent."""
        version = self._version
        return list(version.fetch_many([version.geometry.byte_range(at, length) for at in offsets]))

    def files(self, folder: Name = "") -> Iterator[FileInfo]:
        """All files below a folder, in the bytewise order of their names."""
        names = self._names
        index = names.version.tables.index
        return map(index.__getitem__, index.below(names.folder(folder)))

    def children(self, folder: Name = "") -> Iterator[FileInfo | FolderInfo]:
        """The files and the folders that lie directly in a folder."""
        names = self._names
        return names.version.tables.index.children(names.folder(folder))

    def stat(self, name: Name) -> FileInfo | FolderInfo:
        """The file or the folder of that name."""
        return _or_raise(self._names.find([name])[0])

    def stat_many(self, names: Iterable[Name]) -> list[FileInfo | FolderInfo | UsageError]:
        """`stat` for each name, as one batch. What it would raise stands in that name's place."""
        return self._names.find(names)

    def size_classes(self) -> dict[int, int]:
        """For each size class that holds files, its greatest size and how many files it holds."""
        return dict(self._names.size_classes)

    def read_file(self, name: Name, *, size_class: bool = False) -> bytes:
        """A whole file, by a retrieval as long as the dataset's largest file.

        With `size_class` it is only as long as the next power of two, which the servers learn.
        A name that is no file costs the same, and only then fails.
        """
        names = self._names
        found, span = names.target(name, size_class)
        data = read_span(names.version, span)
        _or_raise(found)
        return data

    def download(
        self,
        to: Destination,
        name: Name | None = None,
        *,
        size_class: bool = False,
        offset: int | None = None,
        length: int | None = None,
        starts: Iterable[int] | None = None,
        count: int | None = None,
        progress: Callable[[int, int], object] | None = None,
        found: Callable[[FileInfo | None], object] | None = None,
        close: bool = False,
    ) -> int:
        """Write a file, a range or blocks of any size in bounded memory, and return the size.

        Args:
            to: a binary stream, or a path, which appears whole or not at all. With `name` it may
                be a folder, and the file gets the last part of its name there.
            name: a file, as for `read_file`. Or give `offset` and `length` as for `read`, or
                `starts` and `count` as for `retrieve_many`.
            progress: called with the bytes of the blocks that have arrived, and their total.
            found: called with the file, or None if there is none, before the retrieval.
            close: close the client before writing, so that its last act shows nothing of the size.
        """
        names = self._names
        version, given = names.version, [each is not None for each in (name, offset, starts)]
        if sum(given) != 1 or given[1:] != [length is not None, count is not None]:
            raise UsageError("give a name, or an offset and a length, or starts and a count")
        spans: Iterable[Span]
        match: object = None
        if name is not None:
            match, span = names.target(name, size_class)
            file = match if isinstance(match, FileInfo) else None
            to, spans, total = inside_folder(to, file.name if file else "absent"), [span], 1
            if found:
                found(file)
        elif starts is not None:
            checked = array("Q", (span.start for span in _blocks(version, starts, count or 0)))
            spans, total = _blocks(version, checked, count or 0), len(checked)
        else:
            spans, total = [version.geometry.byte_range(offset or 0, length or 0)], 1
        hang_up = self.close if close and not self._is_snapshot else None
        try:
            with open_output(to) as output:
                written = write_spans(version, spans, total, output, progress, hang_up)
                _or_raise(match)
                return written
        finally:
            if close:
                self.close()

    def open(self, name: Name, *, window: int | str | None = None) -> io.BufferedReader:
        """A seekable binary file that fetches `window` bytes at a time, whatever is read.

        The servers learn how many windows are fetched, and when. With "adaptive", a scattered read
        fetches little and a run of reads more and more, so they also learn the lengths of runs.
        """
        held = self.snapshot()
        return File(held.windows(window), _or_raise(held._names.file(name)))

    def windows(self, window: int | str | None = None) -> Windows:
        """What `open` reads through, for a program that serves ranges of many files."""
        names = self._names
        chosen = self._window if window is None else window
        return Windows(names.version, max(names.size_classes), chosen)

    def snapshot(self) -> Self:
        """A client on the same connections that keeps this version when this one is refreshed."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _is_snapshot=True)
        return other

    def refresh(self) -> None:
        """Move to the newest version that the servers share. Open files keep the one they have."""
        self._names = Names(Version(self._roster, self._meter, self._scheme, self._pinned))

    def close(self) -> None:
        if not self._is_snapshot:
            self._roster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _or_raise(found: _T | UsageError) -> _T:
    if isinstance(found, UsageError):
        raise found
    return found


def _blocks(version: Version, starts: Iterable[int], count: int) -> Iterator[Span]:
    version.geometry.check_block_length(whole_number(count, "count"))
    return (version.geometry.block(start, count) for start in starts)
