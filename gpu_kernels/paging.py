"""Asks the system whether mapped data is in memory, and has it read in from its disk.

The calls go through ctypes, which releases the interpreter's lock while they wait.
"""

import ctypes
import mmap
import sys

import numpy as np

from pcbr.core.geometry import Bytes

_CHECK_BYTES = 256 << 20  # asked about at a time, which takes a byte for each page
_READ_AHEAD_BYTES = 128 << 10  # Linux cuts advice short at the disk's read-ahead, by default this
_MAX_READ_BYTES = 1 << 30  # of more, the beginning might be evicted again before it is used
_MADV_POPULATE_READ = 22  # of Linux 5.14; an older one refuses it, and reading still works

_libc = ctypes.CDLL(None)
_libc.mincore.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_void_p)
_libc.madvise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)


def is_in_memory(data: Bytes) -> bool:
    """Whether `data` can be read without waiting for a disk. True if the system will not say."""
    addresses = _addresses(data)
    for address in addresses[::_CHECK_BYTES]:
        size = min(_CHECK_BYTES, addresses.stop - address)
        states = np.empty(len(range(0, size, mmap.PAGESIZE)), np.uint8)
        if _libc.mincore(address, size, states.ctypes.data) != 0:
            return True
        states &= 1  # the other bits say other things
        if not states.all():
            return False
    return True


def read_in(data: Bytes) -> None:
    """Read the pages of `data` and no others, and wait for them.

    Page faults would read them a few at a time, and read on beyond their end.
    """
    addresses = _addresses(data)[:_MAX_READ_BYTES]
    for address in addresses[::_READ_AHEAD_BYTES]:
        size = min(_READ_AHEAD_BYTES, addresses.stop - address)
        _libc.madvise(address, size, mmap.MADV_WILLNEED)
    if sys.platform == "linux":
        _libc.madvise(addresses.start, len(addresses), _MADV_POPULATE_READ)


def _addresses(data: Bytes) -> range:
    """The addresses of contiguous data, from the beginning of its first page."""
    first = data.ctypes.data
    return range(first - first % mmap.PAGESIZE, first + data.nbytes)
