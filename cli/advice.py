"""What `get` says about a name before it retrieves it: what that shows, and what costs less."""

from collections.abc import Iterator
from functools import cached_property

from pcbr.cli import display
from pcbr.client import Client, FileInfo, FolderInfo
from pcbr.core.formats.summary import folder_disguise
from pcbr.core.geometry import Geometry
from pcbr.core.text import format_size

_LONG_WAIT_BYTES = 4 << 20  # seconds on a home link, which Ctrl-C can save
_FAR_MORE = 8  # times the download, from where --size-class is worth a mention


class Adviser:
    """`whole` is false for a range of a file, whose length is as typed."""

    def __init__(self, client: Client, size_class: bool, whole: bool, several: bool) -> None:
        self._client, self._size_class, self._whole = client, size_class, whole
        self._geometry = Geometry(client.info.data_bytes, client.info.message_bytes)
        self._several, self._hinted = several, False

    @cached_property
    def _classes(self) -> dict[int, int]:
        return self._client.size_classes()

    def __call__(self, entry: FileInfo | FolderInfo | None) -> None:
        if isinstance(entry, FolderInfo):
            self._folder(entry)
        elif entry and self._whole:
            self._file(entry)
        elif self._whole and max(self._classes) >= _LONG_WAIT_BYTES:
            display.say("no such file; retrieving a stand-in, so that the servers cannot tell")

    def _block_bytes(self, size: int) -> int:
        return self._geometry.block_length_for(size) * self._geometry.message_bytes

    def _file(self, file: FileInfo) -> None:
        classes = self._classes
        own = min(largest for largest in classes if largest >= file.size)
        full, short = self._block_bytes(max(classes)), self._block_bytes(own)
        company = f"its size class holds {classes[own]:,} of the {sum(classes.values()):,} files"
        subject = file.name if self._several else "this file"
        if self._size_class and classes[own] == 1:
            display.warn(f"{subject} is alone in its size class, so the servers can tell which")
        elif self._size_class and not self._several:
            display.say(company)
        elif not self._size_class and not self._hinted and full >= _FAR_MORE * short:
            self._hinted = True
            display.say(
                f"to hide its size, {subject} is retrieved as {format_size(full)}; "
                f"--size-class would retrieve {format_size(short)}, but {company}"
            )

    def _folder(self, folder: FolderInfo) -> None:
        own, name = self._disguise(folder.size), f"{folder.name}/"
        # Counting the peers takes time, which must show no more than the block's length does.
        if own == self._block_bytes(max(self._classes)):
            display.say(f"{name} is retrieved as {format_size(own)}, like any file")
        elif (peers := self._folder_classes.count(own)) == 1:
            display.warn(f"{name} is alone in its size class, so the servers can tell which")
        else:
            display.say(
                f"the servers learn that {name} is one of the {peers:,} folders that are retrieved "
                f"as {format_size(own)}"
            )

    def _disguise(self, size: int) -> int:
        return self._block_bytes(folder_disguise(size, max(self._classes)))

    @cached_property
    def _folder_classes(self) -> list[int]:
        return [self._disguise(size) for _, size in set(_folders(self._client))]


def _folders(client: Client) -> Iterator[tuple[int, int]]:
    """Offsets and sizes. A folder that holds only another is no company for it."""
    waiting = [client.stat("")]
    while waiting:
        yield (folder := waiting.pop()).offset, folder.size
        waiting += (each for each in client.children(folder.name) if isinstance(each, FolderInfo))
