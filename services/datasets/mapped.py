"""Files that are mapped into memory, and what happens when someone writes to one.

A mapping shows whatever its file holds at the moment. If the file gets shorter, reading past its
new end raises SIGBUS, which no process can recover from.
"""

import ctypes
import mmap
import os
import signal
import sys
import threading
import weakref
from typing import NamedTuple

from pcbr.core.text import printable


class Stamp(NamedTuple):
    """What the file system records about a file. Any write gives it another stamp."""

    device: int
    inode: int
    size: int
    modified_ns: int
    changed_ns: int  # chmod and unlink move this too

    @classmethod
    def of(cls, descriptor: int) -> "Stamp":
        status = os.fstat(descriptor)
        return cls(
            status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        )


class MappedFile:
    """A read-only mapping. It follows its own file, whatever its path comes to lead to."""

    def __init__(self, descriptor: int, size: int) -> None:
        self.stamp = Stamp.of(descriptor)
        self.memory = mmap.mmap(descriptor, size, access=mmap.ACCESS_READ)
        self._descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self._descriptor)

    def was_written(self) -> bool:
        """Whether its size or time of writing has changed. A file that is out of reach counts."""
        try:
            now = Stamp.of(self._descriptor)
        except OSError:
            return True
        return now.size != self.stamp.size or now.modified_ns != self.stamp.modified_ns


_reporting = threading.Lock()
_bus_error_line = b""


def _on_bus_error(number: int) -> None:
    """Print the explanation and exit. The thread must never go on: it would fault again."""
    try:
        _reporting.acquire()  # of several threads, one reports and the others wait for the exit
        os.write(2, _bus_error_line)
    finally:
        os._exit(128 + number)


_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_int)(_on_bus_error)  # must outlive its installation


def explain_bus_errors(datasets: str) -> None:
    """From here on, SIGBUS ends the process with a line that says why, and names `datasets`.

    A handler from Python's `signal` module would never run, as it waits for the faulting code to
    return. So the C library calls ours directly. That is safe for this signal, which interrupts
    only a read of the mapping, and never an allocation.
    """
    global _bus_error_line
    line = (
        f"pcbr: a file of {datasets} was cut short while in use, or its disk failed (SIGBUS); run "
        "`pcbr verify` on it and start again, and never copy over a dataset that is in use"
    )
    _bus_error_line = printable(line).encode() + b"\n"
    if sys.platform != "win32":
        ctypes.CDLL(None).signal(int(signal.SIGBUS), _HANDLER)
