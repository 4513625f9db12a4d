"""When freed memory goes back to the system: not between calls, but once the server is idle."""

import asyncio
import ctypes
from collections.abc import Callable

_TRIM_SECONDS = 2
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's parameters


def keep_answer_buffers() -> None:
    """Left alone, glibc gives a large answer fresh pages, which cost more than computing it."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, 5 << 20)
        mallopt(_TRIM_THRESHOLD, 16 << 20)


async def trim_while(idle: Callable[[], bool]) -> None:
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while trim:
        await asyncio.sleep(_TRIM_SECONDS)
        if idle():  # a busy server would only fault the pages in again
            await asyncio.to_thread(trim, 0)
