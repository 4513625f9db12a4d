"""`Client`, through which programs and all front ends read."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import inf
from typing import Any, Self

from pcbr.client.downloads.download import Download, FoundCallback, check_combination
from pcbr.client.downloads.output import Destination
from pcbr.client.downloads.writing import ProgressCallback, read_span
from pcbr.client.files.file import File, check_mode
from pcbr.client.files.ladder import parse_window
from pcbr.client.files.names import Name, Names, or_raise
from pcbr.client.files.stand_ins import StandIns
from pcbr.client.files.windows import Windows
from pcbr.client.network.server_pool import ServerPool
from pcbr.client.network.servers import Server, StrPath
from pcbr.client.records.table import Key, RecordTable
from pcbr.client.retrieval.planning import Choices
from pcbr.client.retrieval.retriever import Retriever
from pcbr.client.retrieval.traffic import Meter, Traffic
from pcbr.client.settings import resolve
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo, FolderInfo
from pcbr.core.formats.manifest import Pin
from pcbr.core.geometry import Span, whole_number
from pcbr.core.regions import parse_region
from pcbr.core.schemes.choice import parse_scheme_name
from pcbr.core.schemes.keys import check_key_servers


@dataclass(frozen=True)
class DatasetInfo:
    """A dataset of `data_bytes`, cut into `messages` of `message_bytes` each."""

    id: str
    data_bytes: int
    message_bytes: int
    messages: int


class Client:
    """Private reads from 2 to 16 servers that hold one dataset and do not share their queries.

    Every byte returned has been checked, against `dataset` if it is given, and else against what
    all servers report. Safe to share between threads.

    Args:
        servers: each as `HOST:PORT`, or as a `Server` for TLS.
        scheme: `auto`, `capacity`, `compact`, `shares` or `keys`.
        dataset: an id to insist on, short or long. By default, the newest that the servers share.
        insecure: allow plaintext off loopback.
        timeout: how many seconds a server may take over each MiB of an answer.
        window: the default for `open` and `windows`.
        region: hide each block only within a region of this size, like "64MiB". The servers then
            learn which region is read, and a read costs the same in a dataset of any size.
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
        region: int | str | None = None,
    ) -> None:
        if isinstance(servers, str | Server):
            raise UsageError("give the servers as a list, like ['host-a:7001', 'host-b:7001']")
        scheme = parse_scheme_name(scheme)
        if not (isinstance(timeout, int | float) and 0 < timeout < inf):
            raise UsageError("the timeout must be a positive number of seconds")
        self._choices = Choices(scheme, parse_region(region))
        self._window = parse_window(window)
        self._pinned = None if dataset is None else Pin.parse(dataset)
        listed = [each if isinstance(each, Server) else Server(each) for each in servers]
        if scheme == "keys":
            check_key_servers(len(listed))
        # Dropping a server would weaken what `shares` promises about collusion.
        fewest_servers = len(listed) if scheme == "shares" else 2
        self._pool = ServerPool(listed, fewest_servers, insecure, timeout)
        self._meter = Meter()
        self._stand_ins = StandIns()
        self._is_snapshot = False
        self._settings: dict[str, Any] = {
            "servers": listed,
            "scheme": scheme,
            "dataset": dataset,
            "window": window,
            "region": region,
            "insecure": insecure,
            "timeout": timeout,
        }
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
    def _retriever(self) -> Retriever:
        return self._names.retriever

    @property
    def info(self) -> DatasetInfo:
        manifest = self._retriever.manifest
        sizes = manifest.geometry
        return DatasetInfo(manifest.id, sizes.data_bytes, sizes.message_bytes, sizes.messages)

    def long_id(self) -> str:
        """The id with its summary's hash. With a pinned short id it comes from the tables."""
        return self._retriever.long_id()

    @property
    def has_index(self) -> bool:
        """Whether a listing would show the servers nothing more, and names are found locally."""
        return self._retriever.tables.is_whole("index")

    @property
    def region(self) -> int | None:
        """The region size in bytes, or None if none was asked for or a server is too old for it."""
        return self._retriever.region_in_effect

    @property
    def servers(self) -> list[str]:
        """The addresses of the servers in use, without those that have been left out."""
        return [replica.name for replica in self._pool.members(self._retriever.manifest.id)]

    @property
    def traffic(self) -> Traffic:
        """The bytes that this client and its snapshots have moved."""
        return self._meter.read()

    def retrieve(self, start: int, count: int) -> bytes:
        """`count` messages from `start`, the dataset's last without padding. Hides `start`."""
        retriever = self._retriever
        return retriever.fetch(retriever.geometry.block(start, count))

    def retrieve_many(self, starts: Iterable[int], count: int) -> list[bytes]:
        """`retrieve` for each start, in batches. Every start is checked before any is sent."""
        retriever = self._retriever
        return list(retriever.fetch_many(list(_blocks(retriever, starts, count))))

    def iter_many(self, starts: Iterable[int], count: int) -> Iterator[bytes]:
        """`retrieve_many` in bounded memory. It takes up to three batches of starts ahead."""
        retriever = self._retriever
        return retriever.fetch_many(_blocks(retriever, starts, count))

    def read(self, offset: int, length: int) -> bytes:
        """data[offset:offset + length]. Hides `offset`, even at or past the end of the data."""
        retriever = self._retriever
        return retriever.fetch(retriever.geometry.byte_range(offset, length))

    def read_many(self, offsets: Iterable[int], length: int) -> list[bytes]:
        """`read` for each offset, in batches. Every offset is checked before any is sent."""
        retriever = self._retriever
        spans = [retriever.geometry.byte_range(offset, length) for offset in offsets]
        return list(retriever.fetch_many(spans))

    def lookup(self, key: Key) -> bytes | None:
        """A key's value in a table of records, or None if it has none. A failure is an error.

        Hides the key, and whether it is there.
        """
        return self._records.lookup(key)

    def lookup_many(self, keys: Iterable[Key]) -> list[bytes | None]:
        """`lookup` for each key, as one batch. Every key is checked before any is sent."""
        return self._records.lookup_many(keys)

    def files(self, folder: Name = "") -> Iterator[FileInfo]:
        """All files below a folder, in the bytewise order of their names."""
        names = self._names
        index = names.retriever.tables.index
        numbers = index.below(names.folder(folder))
        return (index[number] for number in numbers)

    def children(self, folder: Name = "") -> Iterator[FileInfo | FolderInfo]:
        """The files and the folders that lie directly in a folder."""
        names = self._names
        return names.retriever.tables.index.children(names.folder(folder))

    def stat(self, name: Name) -> FileInfo | FolderInfo:
        """The file or the folder of that name."""
        return or_raise(self._names.find([name])[0])

    def stat_many(self, names: Iterable[Name]) -> list[FileInfo | FolderInfo | UsageError]:
        """`stat` for each name, as one batch. What it would raise stands in that name's place."""
        if isinstance(names, str | bytes):
            raise UsageError("give the names as a list, or use stat for one")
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
        (target,) = names.targets([name], size_class, folders=False)
        data = read_span(names.retriever, target.span)
        or_raise(target.found)
        return data

    def download(
        self,
        to: Destination,
        name: Name | list[Name] | tuple[Name, ...] | None = None,
        *,
        size_class: bool = False,
        offset: int | None = None,
        length: int | None = None,
        starts: Iterable[int] | None = None,
        count: int | None = None,
        progress: ProgressCallback = None,
        found: FoundCallback = None,
        close: bool = False,
    ) -> int:
        """Write files, a range or blocks of any size in bounded memory, and return the size.

        Args:
            to: a binary stream, or a path, which appears whole or not at all. With `name` it may
                be a folder, and the file gets the last part of its name there.
            name: a file, as for `read_file`, or a range of it by `offset` and `length`. A folder,
                or a list of files and folders, is recreated under `to`. Without a name, give
                `offset` and `length` as for `read`, or `starts` and `count` as for `retrieve_many`.
            progress: called with the bytes of the blocks that have arrived, and their total.
            found: called with what each name stands for, or None, before the retrieval.
            close: close the client before writing, so that its last act shows nothing of the size.
        """
        check_combination(
            name, size_class, offset=offset, length=length, starts=starts, count=count
        )
        hang_up = self.close if close and not self._is_snapshot else None
        download = Download(self._names, to, progress, found, hang_up)
        try:
            if isinstance(name, list | tuple):
                return download.several_names(name, size_class)
            if name is not None:
                return download.one_name(name, size_class, offset, length)
            if starts is not None and count is not None:
                return download.blocks(starts, count)
            return download.byte_range(offset or 0, length or 0)
        finally:
            if close:
                self.close()

    def open(
        self, name: Name, mode: str = "rb", *, window: int | str | None = None
    ) -> io.BufferedReader:
        """A seekable binary file that fetches `window` bytes at a time, whatever is read.

        The servers learn how many windows are fetched, and when. With "adaptive", a scattered read
        fetches little and a run of reads more and more, so they also learn the lengths of runs.
        """
        check_mode(mode)
        windows = self.windows(window)
        return File(windows, windows.stat(name))

    def windows(self, window: int | str | None = None) -> Windows:
        """A cache of windows, as `open` uses, for a program that reads ranges of many files."""
        names = self._names
        chosen = self._window if window is None else window
        return Windows(names.retriever, names.largest_file, chosen, names)

    def snapshot(self) -> Self:
        """A client on the same connections that keeps this version when this one is refreshed."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _is_snapshot=True)
        return other

    def refresh(self) -> None:
        """Move to the newest version that the servers share. Open files keep the one they have."""
        retriever = Retriever(self._pool, self._meter, self._choices, self._pinned)
        self._names = Names(retriever, self._stand_ins)
        self._records = RecordTable(retriever)

    def close(self) -> None:
        if not self._is_snapshot:
            self._pool.close()

    def __getstate__(self) -> dict[str, Any]:
        """The arguments of a client with its own connections, pinned to this version."""
        retriever = self._retriever
        present_id = retriever.summary.long_id if retriever.summary else retriever.manifest.id
        return self._settings | {"dataset": self._settings["dataset"] or present_id}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Client.__init__(self, **state)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _blocks(retriever: Retriever, starts: Iterable[int], count: int) -> Iterator[Span]:
    """The span of each start, made lazily. The count is checked at once."""
    retriever.geometry.check_block_length(whole_number(count, "count"))
    return (retriever.geometry.block(start, count) for start in starts)
