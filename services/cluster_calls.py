"""Calls a shard on its Dask worker directly, over the connections that Dask's client keeps.

As a task, a pass would go through the scheduler, which takes longer than a pass over a region.
The scheduler would then limit the reads a second, however many workers there are.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from distributed.protocol.serialize import to_serialize

_T = TypeVar("_T")

_for_sending: Callable[[object], object] = to_serialize  # which has no type annotations


class ShardGoneError(Exception):
    """The worker cannot be reached, or no longer holds the shard."""


def accept_calls(worker: Any) -> None:
    """Let a worker take `call_shard`. Whoever can reach its port can run code there anyway."""

    async def pcbr_call(key: str, function: Callable[[Any], object]) -> object:
        """Return the function's result, or its error as a value, which Dask then does not log."""
        shard = worker.data.get(key)
        if shard is None:
            return _for_sending(ShardGoneError())
        try:
            return _for_sending(await asyncio.to_thread(function, shard))
        except Exception as error:
            return _for_sending(error.with_traceback(None))

    worker.handlers["pcbr_call"] = pcbr_call


def call_shard(client: Any, worker: str, key: str, function: Callable[[Any], _T]) -> Future[_T]:
    """Begin to run a function on the result of the task `key`, which that worker holds."""

    async def call() -> _T:
        try:
            outcome: _T | Exception = await client.rpc(worker).pcbr_call(
                key=key, function=_for_sending(function)
            )
        except OSError:
            raise ShardGoneError from None
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    return asyncio.run_coroutine_threadsafe(call(), client.loop.asyncio_loop)
