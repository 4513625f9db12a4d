"""The public face of the client."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

from pcbr.client.config import read_config
from pcbr.client.files.file import BUFFER_BYTES, RawFile
from pcbr.client.files.names import Name, find, whole_file
from pcbr.client.files.windows import Windows
from pcbr.client.network.connection import DEFAULT_TIMEOUT, Connection
from pcbr.client.network.servers import Server, StrPath
from pcbr.client.retrieval.session import Session
from pcbr.core.formats.index import FileInfo
from pcbr.core.geometry import whole_number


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
        scheme: `auto`, `capacity`, `compact` or `shares`.
        dataset: a dataset id to insist on. By default, the newest that the servers share.
        insecure: allow plaintext off loopback.
        timeout: how many seconds a server may take over each MiB of an answer.
    """

    def __init__(
        self,
        servers: Iterable[str | Server],
        scheme: str = "auto",
        *,
        dataset: str | None = None,
        insecure: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        self._connection = Connection(servers, scheme, dataset, insecure, timeout)
        try:
            self._session = Session(self._connection)
        except BaseException:
            self.close()
            raise

    @classmethod
    def from_config(cls, path: StrPath) -> Self:
        """A client with the arguments in a TOML file."""
        return cls(**read_config(path))

    @property
    def info(self) -> DatasetInfo:
        manifest = self._session.manifest
        geometry = manifest.geometry
        return DatasetInfo(
            manifest.id, geometry.data_bytes, geometry.message_bytes, geometry.messages
        )

    def retrieve(self, start: int, count: int) -> bytes:
        """`count` messages from `start`, the dataset's last without padding. Hides `start`."""
        session = self._session
        return session.fetch([session.geometry.block(start, count)])[0]

    def retrieve_many(self, starts: Iterable[int], count: int) -> list[bytes]:
        """`retrieve` for each start, in batches. Every start is checked before any is sent."""
        session, count = self._session, whole_number(count, "count")
        session.geometry.check_block_length(count)
        spans = [session.geometry.block(start, count) for start in starts]
        return list(session.fetch_many(spans))

    def iter_many(self, starts: Iterable[int], count: int) -> Iterator[bytes]:
        """`retrieve_many` in bounded memory. It takes up to three batches of starts ahead."""
        session, count = self._session, whole_number(count, "count")
        session.geometry.check_block_length(count)
        return session.fetch_many(session.geometry.block(start, count) for start in starts)

    def read(self, offset: int, length: int) -> bytes:
        """data[offset:offset + length]. Hides `offset`, even at or past the end of the data."""
        session = self._session
        return session.fetch([session.geometry.byte_range(offset, length)])[0]

    def files(self) -> Iterator[FileInfo]:
        """The dataset's files, in the bytewise order of their names."""
        return iter(self._session.index)

    def read_file(self, name: Name, *, size_class: bool = False) -> bytes:
        """A whole file, by a retrieval as long as the dataset's largest file.

        With `size_class` it is only as long as the next power of two, which the servers learn.
        """
        session = self._session
        span = whole_file(session.geometry, session.index, find(session.index, name), size_class)
        return b"".join(session.stream([span], None))

    def open(self, name: Name, *, window: int | None = None) -> io.BufferedReader:
        """A seekable binary file that fetches `window` bytes at a time, whatever is read.

        The servers learn how many windows are fetched, and when.
        """
        session = self._session
        raw = RawFile(Windows(session, window), find(session.index, name))
        return io.BufferedReader(raw, BUFFER_BYTES)

    def refresh(self) -> None:
        """Move to the newest version that the servers share. Open files keep the one they have."""
        self._session = Session(self._connection)

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
