"""The versions of the dataset that a server holds."""

import gc
import logging
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple

from pcbr.core.errors import BackendError, DatasetError, PcbrError
from pcbr.core.text import format_size
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.services.datasets.dataset import DamagedMessagesError, Dataset, open_dataset
from pcbr.services.version import Array, Version, derive_pages, placeholder_for

__all__ = ["ALONE", "Array", "Loading", "Opener", "Version", "Versions", "open_locally"]

_DRAIN_SECONDS = 60  # for the calls of a version whose memory the next one needs

log = logging.getLogger("pcbr.server")


class Loading(NamedTuple):
    """What the server offers to, and needs of, whoever opens a dataset."""

    # To call now and then while loading. It raises if the dataset is no longer wanted.
    check_wanted: Callable[[], None] = lambda: None
    # To call before any GPU memory is taken.
    make_room: Callable[[], None] = lambda: None
    # Whether falling back to a CPU is forbidden.
    needs_gpu: bool = False


# Checks a dataset's messages and puts a back end over them.
Opener = Callable[[Dataset, Loading], Backend]
ALONE = Loading()  # for opening a dataset with no server around it


def open_locally(
    choice: BackendChoice, dataset: Dataset, loading: Loading = ALONE, among: range | None = None
) -> Backend:
    """Check the messages in `among`, by default all, and open a back end over them here."""
    if among is None:
        among = range(len(dataset.data))
    dataset.require_whole(choice.threads, among, lambda size: loading.check_wanted())
    loading.make_room()
    if loading.needs_gpu:
        choice = replace(choice, name="cuda")
    return choice.open(dataset.data[among.start : among.stop], loading.check_wanted)


class Versions:
    """The newest version and the one before it. A dropped one lives until its calls end.

    The one before is what `previous` holds. Without that path, it is the last to have been newest.
    Methods that load pass ids around, since a reference to a version would keep its GPU's memory.
    """

    def __init__(self, path: Path, opener: Opener, previous: Path | None = None) -> None:
        self._path = path
        self._opener = opener
        self._previous = previous
        self._abandoned = threading.Event()
        self.served: dict[str, Version] = {}  # by id, newest first; replaced, never changed
        self._lost_newest = False  # from when its files were rewritten until a load succeeds
        self._leaving_gpu: list[threading.Event] = []  # the `closed` of dropped versions
        self._unused: SimpleQueue[tuple[Backend, threading.Event]] = SimpleQueue()
        threading.Thread(target=self._close_unused, name="pcbr-closer", daemon=True).start()

    def _close_unused(self) -> None:
        """Close the back end of each version that nothing holds any more, on a thread of its own.

        The last reference may go on any thread, where closing could block or switch its GPU.
        """
        while True:
            backend, closed = self._unused.get()
            try:
                backend.close()
            except Exception as error:
                log.error("could not free a version: %s", error)
            del backend
            closed.set()

    def _make_room(self, kept_id: str | None) -> None:
        """Drop every version on the GPU but `kept_id`, and wait until their memory is free.

        A GPU holds two versions at most, so this must happen before another is loaded.
        """
        if kept_id and len(self.served) > 1 and self._on_gpu():
            log.info("making room on the GPU")
            self._serve([self.served[kept_id]])
        for _ in range(_DRAIN_SECONDS):
            self._leaving_gpu = [closed for closed in self._leaving_gpu if not closed.is_set()]
            if not self._leaving_gpu:
                break
            gc.collect()
            self._leaving_gpu[0].wait(1)
            self._check_wanted()

    def _on_gpu(self) -> bool:
        return any(version.backend.on_gpu for version in self.served.values())

    def healthy(self) -> bool:
        """Whether the newest version can answer. The files of the one before it may be gone."""
        if self._lost_newest:
            return False
        newest = next(iter(self.served.values()))
        return newest.healthy

    def abandon_loading(self) -> None:
        self._abandoned.set()

    def _check_wanted(self) -> None:
        if self._abandoned.is_set():
            raise BackendError("the server is stopping")

    def load(self) -> None:
        """Serve what the paths now hold. On an error, versions whose files are intact stay."""
        self._drop_rewritten()
        starting = not self.served
        try:
            newest = open_dataset(self._path)
            previous = self._open_previous()
            self._load_newest(newest, previous)
        except MemoryError:
            raise BackendError(f"out of memory while loading {self._path}; free some") from None
        if previous and previous.manifest.id != newest.manifest.id:
            try:
                self._load_previous(previous, newest.manifest.id)
            except (PcbrError, MemoryError) as error:
                if starting:
                    raise
                log.error("reloaded, but not --previous: %s", str(error) or "out of memory")
        _announce("dataset", self.served[newest.manifest.id])

    def _open_previous(self) -> Dataset | None:
        if not self._previous:
            return None
        try:
            return open_dataset(self._previous)
        except DatasetError as error:
            raise DatasetError(f"--previous: {error}") from None

    def _load_newest(self, dataset: Dataset, previous: Dataset | None) -> None:
        """Serve `dataset` as the newest version, with at most one that is served already."""
        previous_id = previous.manifest.id if previous else None
        # The ids that could stay beside it, best first.
        candidates = [version.id for version in self.served.values() if not version.damaged]
        if previous_id in candidates:
            candidates.remove(previous_id)
            candidates.insert(0, previous_id)
        best_id = candidates[0] if candidates else None

        newest = self._version_of(dataset, kept_id=best_id)
        versions = [newest]
        if previous_id != newest.id:  # if both paths hold one dataset, it is served alone
            for dataset_id in candidates:
                if dataset_id in self.served and dataset_id != newest.id:
                    versions.append(self.served[dataset_id])
                    break
        self._serve(versions)
        self._lost_newest = False

    def _load_previous(self, dataset: Dataset, newest_id: str) -> None:
        previous = self._version_of(dataset, kept_id=newest_id)
        self._serve([self.served[newest_id], previous])
        _announce("the previous dataset", previous)

    def _version_of(self, dataset: Dataset, kept_id: str | None) -> Version:
        """The version that serves these very files, or else a new one, checked in full."""
        if self._is_serving(dataset):
            return self.served[dataset.manifest.id]
        size = format_size(dataset.manifest.geometry.data_bytes)
        log.info("checking %s (%s)", dataset.path, size)
        summary, pages = derive_pages(dataset)
        loading = Loading(self._check_wanted, partial(self._make_room, kept_id), self._on_gpu())
        try:
            backend = self._opener(dataset, loading)
        except DamagedMessagesError:
            self._drop_sharers(dataset)
            raise
        version = Version(dataset, backend, summary, pages)
        weakref.finalize(version, self._unused.put, (backend, version.closed))
        if dataset.rewritten_file():
            raise DatasetError(
                f"{dataset.path} changed while it was being checked; try again when nothing is "
                "writing to it"
            )
        return version

    def _is_serving(self, dataset: Dataset) -> bool:
        """Whether a version serves these very files, unchanged.

        An equal id is not enough, since it says nothing of the messages on disk.
        """
        version = self.served.get(dataset.manifest.id)
        if not version or version.damaged:
            return False
        return version.dataset.stamps == dataset.stamps

    def _drop_rewritten(self) -> None:
        for version in self.served.values():
            if version.damaged:
                continue
            name = version.dataset.rewritten_file()
            if name:
                self._drop(version, name)

    def _drop_sharers(self, damaged: Dataset) -> None:
        """Drop the version that maps these damaged messages, whatever their file's time says."""
        version = self.served.get(damaged.manifest.id)
        if version and not version.damaged and version.dataset.shares_messages_with(damaged):
            self._drop(version, "messages")

    def _drop(self, version: Version, file_name: str) -> None:
        log.error("the %s file of dataset %s was rewritten in place", file_name, version.id)
        newest_id = next(iter(self.served))
        if version.id == newest_id:
            self._lost_newest = True
        others = [other for other in self.served.values() if other is not version]
        self._serve(others or [placeholder_for(version)])

    def _serve(self, versions: Sequence[Version]) -> None:
        """Serve these versions, newest first, and no others."""
        before = self.served
        self.served = {version.id: version for version in versions}
        for version in before.values():
            if version.id not in self.served:
                log.info("dropped dataset %s", version.id)
            holds_gpu = version.backend.on_gpu and not version.damaged
            if holds_gpu and version not in versions:
                self._leaving_gpu.append(version.closed)


def _announce(role: str, version: Version) -> None:
    geometry = version.dataset.manifest.geometry
    log.info(
        "serving %s %s (%s messages of %s) on the %s back end",
        role,
        version.id,
        f"{geometry.messages:,}",
        format_size(geometry.message_bytes),
        version.backend.name,
    )
