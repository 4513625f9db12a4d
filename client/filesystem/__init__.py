"""The read-only fsspec filesystem `pcbr://`, which fsspec finds by its entry point."""

from pcbr.client.filesystem.file import reopen as _reopen
from pcbr.client.filesystem.filesystem import PcbrFileSystem

__all__ = ["PcbrFileSystem", "_reopen"]  # pickles of open files name the latter

PcbrFileSystem.__module__ = __name__  # pickles and fsspec's JSON name it here
