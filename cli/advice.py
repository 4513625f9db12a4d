"""What `get` says about a name before it retrieves it: what that shows, and what costs less."""

from collections.abc import Iterator
from functools import cached_property

from pcbr.cli import connect, display
from pcbr.client import Client, FileInfo, FolderInfo
from pcbr.core.formats.summary import folder_disguise
from pcbr.core.regions import Grid
from pcbr.core.text import format_size

_LONG_WAIT_BYTES = 4 << 20  # this takes seconds on a home link, which Ctrl-C can save
_WORTHWHILE_SAVING = 8  # --size-class is mentioned if it divides the download by at least this


class Adviser:
    """The `found` callback of `Client.download`. It prints advice about each name's entry.

    `whole_files` is false for a range of a file, whose length is as typed and needs no advice.
    """

    def __init__(
        self, client: Client, *, size_class: bool, whole_files: bool, several_names: bool
    ) -> None:
        self._client = client
        self._size_class = size_class
        self._whole_files = whole_files
        self._several_names = several_names
        self._geometry = connect.geometry_of(client)
        self._has_mentioned_size_class = False
        self.size_class_saving = 0  # the bytes that --size-class would take off the blocks
        self.block_lengths: set[int] = set()  # of the whole files and folders so far

    def __call__(self, entry: FileInfo | FolderInfo | None) -> None:
        if isinstance(entry, FolderInfo):
            self._advise_on_folder(entry)
        elif not self._whole_files:
            return
        elif entry is not None:
            self._advise_on_file(entry)
        elif self._largest_file_bytes >= _LONG_WAIT_BYTES:
            outcome = "so that the servers cannot tell"
            if self._client.region is not None:
                outcome = "though its region may let the servers tell"
            display.say(f"no such file; retrieving a stand-in, {outcome}")

    def _advise_on_file(self, file: FileInfo) -> None:
        file_counts = self._file_counts
        own_class = min(limit for limit in file_counts if limit >= file.size)
        files_in_class = file_counts[own_class]
        all_files = sum(file_counts.values())
        class_note = f"its size class holds {files_in_class:,} of the {all_files:,} files"
        default_bytes = self._block_bytes(self._largest_file_bytes)
        class_bytes = self._block_bytes(own_class)
        self._note_block(class_bytes if self._size_class else default_bytes)
        if files_in_class == 1:
            outcome = "but the servers could tell which file it is"
        elif self._shows_a_region(class_bytes):
            outcome = "but hide it only among the files of its size class in its region"
            class_note += ", but only those in its region hide it"
        else:
            outcome = f"and still hide it among {files_in_class:,} files"
        subject = file.name if self._several_names else "this file"
        would_save_much = default_bytes >= _WORTHWHILE_SAVING * class_bytes

        if would_save_much and not self._size_class:
            self.size_class_saving += default_bytes - class_bytes
        if self._size_class:
            if files_in_class == 1:
                display.warn(f"{subject} is alone in its size class, so the servers can tell which")
            elif not self._several_names:
                display.say(class_note)
        elif would_save_much and not self._has_mentioned_size_class:
            self._has_mentioned_size_class = True
            display.say(
                f"to hide its size, {subject} is retrieved as {format_size(default_bytes)}; "
                f"--size-class would retrieve {format_size(class_bytes)}, {outcome}"
            )

    def _advise_on_folder(self, folder: FolderInfo) -> None:
        name = f"{folder.name}/"
        block_bytes = self._folder_block_bytes(folder.size)
        self._note_block(block_bytes)
        if self._shows_a_region(block_bytes):
            display.say(
                f"{name} is retrieved as {format_size(block_bytes)}; with its region, that may "
                "tell the servers which folder it is"
            )
            return
        # Counting similar folders takes time that a server can measure. So count them only when
        # the block's length already shows that this is a folder.
        if block_bytes == self._block_bytes(self._largest_file_bytes):
            display.say(f"{name} is retrieved as {format_size(block_bytes)}, like any file")
            return
        similar_folders = self._block_bytes_of_all_folders.count(block_bytes)
        if similar_folders == 1:
            display.warn(f"{name} is alone in its size class, so the servers can tell which")
        else:
            display.say(
                f"the servers learn that {name} is one of the {similar_folders:,} folders that are "
                f"retrieved as {format_size(block_bytes)}"
            )

    def _note_block(self, block_bytes: int) -> None:
        self.block_lengths.add(block_bytes // self._geometry.message_bytes)

    def _shows_a_region(self, block_bytes: int) -> bool:
        block_length = block_bytes // self._geometry.message_bytes
        return Grid.of(self._geometry, self._client.region, block_length).count > 1

    @cached_property
    def _file_counts(self) -> dict[int, int]:
        """The number of files in each size class, keyed by the largest size in the class."""
        return self._client.size_classes()

    @property
    def _largest_file_bytes(self) -> int:
        return max(self._file_counts)

    def _block_bytes(self, size: int) -> int:
        """The size of the block that is retrieved for a range of `size` bytes."""
        return self._geometry.block_length_for(size) * self._geometry.message_bytes

    def _folder_block_bytes(self, folder_size: int) -> int:
        return self._block_bytes(folder_disguise(folder_size, self._largest_file_bytes))

    @cached_property
    def _block_bytes_of_all_folders(self) -> list[int]:
        # A folder that holds only another covers the same bytes, so the two count as one.
        ranges = {(folder.offset, folder.size) for folder in _all_folders(self._client)}
        return [self._folder_block_bytes(size) for _, size in ranges]


def _all_folders(client: Client) -> Iterator[FileInfo | FolderInfo]:
    unvisited = [client.stat("")]
    while unvisited:
        folder = unvisited.pop()
        yield folder
        for child in client.children(folder.name):
            if isinstance(child, FolderInfo):
                unvisited.append(child)
