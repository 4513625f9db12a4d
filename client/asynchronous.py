"""`Client` for asyncio. Each call runs `Client`'s own code on a thread."""

import asyncio
import io
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from functools import partial, wraps
from itertools import islice
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from pcbr.client.client import Client, DatasetInfo
from pcbr.client.files.file import check_mode, position_after_seek
from pcbr.client.files.names import Name
from pcbr.client.files.windows import Windows
from pcbr.client.network.servers import Server, StrPath
from pcbr.client.retrieval.traffic import SCOPE, Progress, Traffic
from pcbr.client.settings import resolve
from pcbr.core.errors import UsageError
from pcbr.core.formats.index import FileInfo, FolderInfo

_CALLS_AT_ONCE = 256  # as many as share a server's pass; further ones wait for a thread
# The most that `iter_many` takes on each trip to a thread.
_HANDED_OVER_BYTES = 4 << 20
_HANDED_OVER_BLOCKS = 256

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _awaited(
    method: Callable[Concatenate[Client, _P], _T],
) -> Callable[Concatenate["AsyncClient", _P], Coroutine[Any, Any, _T]]:
    """A method of `Client` as a method of `AsyncClient`."""

    @wraps(method)
    async def call(self: "AsyncClient", /, *arguments: _P.args, **options: _P.kwargs) -> _T:
        return await self._run(partial(method, self._client, *arguments, **options))

    return call


class AsyncClient:
    """`Client` for asyncio. It takes the same arguments, and connects on entering `async with`.

    Concurrent awaits overlap, and cancelling one ends its calls. Callbacks run on other threads.
    """

    def __init__(
        self, servers: Iterable[str | Server], scheme: str = "auto", **options: Any
    ) -> None:
        self._connect: Callable[[], Client] = partial(Client, servers, scheme, **options)
        self._connected: Client | None = None
        self._threads = ThreadPoolExecutor(_CALLS_AT_ONCE, "pcbr-async")

    @classmethod
    def from_config(cls, path: StrPath | None = None, **options: Any) -> Self:
        """`Client.from_config`. The settings are read now, before any change of directory."""
        environment = options.pop("environment", False)
        return cls(**resolve(path, environment, options))

    async def __aenter__(self) -> Self:
        if not self._connected:
            connecting = self._threads.submit(self._connect)
            try:
                self._connected = await asyncio.wrap_future(connecting)
            except asyncio.CancelledError:
                connecting.add_done_callback(_close_unwanted)
                raise
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        if self._connected:  # on a thread of the loop's, since all of ours may be waiting
            await asyncio.shield(asyncio.to_thread(self._connected.close))

    @property
    def _client(self) -> Client:
        if not self._connected:
            raise UsageError("the client is not connected; use `async with AsyncClient(...)`")
        return self._connected

    async def _run(self, work: Callable[[], _T], scope: Progress | None = None) -> _T:
        """Run the work on a thread. Cancelling this await cancels `scope`, and so its calls."""
        scope = scope or Progress(None, 0)
        context = copy_context()
        context.run(SCOPE.set, scope)
        try:
            return await asyncio.wrap_future(self._threads.submit(context.run, work))
        except asyncio.CancelledError:
            scope.cancel()
            raise

    @property
    def info(self) -> DatasetInfo:
        return self._client.info

    @property
    def has_index(self) -> bool:
        return self._client.has_index

    @property
    def region(self) -> int | None:
        return self._client.region

    @property
    def servers(self) -> list[str]:
        return self._client.servers

    @property
    def traffic(self) -> Traffic:
        return self._client.traffic

    retrieve = _awaited(Client.retrieve)
    retrieve_many = _awaited(Client.retrieve_many)
    read = _awaited(Client.read)
    read_many = _awaited(Client.read_many)
    lookup = _awaited(Client.lookup)
    lookup_many = _awaited(Client.lookup_many)
    read_file = _awaited(Client.read_file)
    download = _awaited(Client.download)
    stat = _awaited(Client.stat)
    stat_many = _awaited(Client.stat_many)
    size_classes = _awaited(Client.size_classes)
    long_id = _awaited(Client.long_id)
    refresh = _awaited(Client.refresh)

    async def files(self, folder: Name = "") -> list[FileInfo]:
        return await self._run(lambda: list(self._client.files(folder)))

    async def children(self, folder: Name = "") -> list[FileInfo | FolderInfo]:
        return await self._run(lambda: list(self._client.children(folder)))

    async def iter_many(self, starts: Iterable[int], count: int) -> AsyncIterator[bytes]:
        blocks: Iterator[bytes] = self._client.iter_many(starts, count)
        block_bytes = count * self.info.message_bytes
        blocks_per_trip = min(max(1, _HANDED_OVER_BYTES // block_bytes), _HANDED_OVER_BLOCKS)
        scope = Progress(None, 0)

        def next_blocks() -> list[bytes]:
            return list(islice(blocks, blocks_per_trip))

        try:
            while arrived := await self._run(next_blocks, scope):
                for block in arrived:
                    yield block
        finally:
            scope.cancel()

    async def open(
        self, name: Name, mode: str = "rb", *, window: int | str | None = None
    ) -> "_File":
        check_mode(mode)
        windows = await self._run(partial(self._client.snapshot().windows, window))
        return _File(self, windows, await self._run(partial(windows.stat, name)))

    def snapshot(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _connected=self._client.snapshot())
        return other


def _close_unwanted(connecting: Future[Client]) -> None:
    """Close a client that finished connecting after its await was cancelled."""
    with suppress(Exception):
        connecting.result().close()


class _File:
    """An open file whose methods are awaited. A cancelled read leaves the position as it was."""

    def __init__(self, client: AsyncClient, windows: Windows, file: FileInfo) -> None:
        self.name = file.name
        self.closed = False
        self._client = client
        self._windows = windows
        self._file = file
        self._position = 0
        self._turn = asyncio.Lock()

    async def read(self, size: int | None = -1) -> bytes:
        async with self._turn:
            if self.closed:
                raise UsageError("the file is closed; open it again")
            stop = None if size is None or size < 0 else self._position + size
            try:
                read = partial(self._windows.read, self._file, self._position, stop)
                data = await self._client._run(read)
            except asyncio.CancelledError:
                self._windows.close()
                raise
            self._position += len(data)
            return data

    async def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        async with self._turn:
            self._position = position_after_seek(self._position, self._file.size, offset, whence)
            return self._position

    async def tell(self) -> int:
        return self._position

    async def close(self) -> None:
        self.closed = True
        self._windows.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()
