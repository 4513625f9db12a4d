"""When freed memory goes back to the system: not between calls, but once the server is idle."""

import asyncio
import ctypes
from collections.abc import Callable

_TRIM_SECONDS = 2

# The numbers of mallopt's parameters.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8


def keep_answer_buffers() -> None:
    """Make glibc reuse the memory of answers.

    Left alone, it maps fresh memory for a large answer, which costs more than computing it. It
    also gives each thread a heap of its own, so that every thread that has made a pass would keep
    the memory of its answers from the others.
    """
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        mallopt(_MMAP_THRESHOLD, 5 << 20)
        mallopt(_TRIM_THRESHOLD, 16 << 20)
        mallopt(_ARENA_MAX, 1)


async def trim_while(idle: Callable[[], bool]) -> None:
    """Keep returning freed memory to the system, whenever the server is idle."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if not trim:
        return
    while True:
        await asyncio.sleep(_TRIM_SECONDS)
        if idle():  # a busy server would only fault the memory in again
            await asyncio.to_thread(trim, 0)
