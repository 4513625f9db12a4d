"""Hands freed memory back to the system. glibc would keep much of what a burst of requests took."""

import asyncio
import ctypes
from collections.abc import Callable

_TRIM_SECONDS = 2


async def trim_while(idle: Callable[[], bool]) -> None:
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while trim:
        await asyncio.sleep(_TRIM_SECONDS)
        if idle():  # a busy server would only fault the pages in again
            await asyncio.to_thread(trim, 0)
