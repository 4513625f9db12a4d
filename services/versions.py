"""The versions of the dataset that a server holds."""

import gc
import logging
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from queue import SimpleQueue
from typing import NamedTuple

from pcbr.core.errors import BackendError, DatasetError
from pcbr.core.geometry import Geometry
from pcbr.core.text import format_size
from pcbr.gpu_kernels.backend import Backend, CpuBackend
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.native import BUILT
from pcbr.services.datasets.dataset import Dataset, file_stamps, open_dataset

_DRAIN_SECONDS = 60  # for the calls of a version whose memory the next one needs

log = logging.getLogger("pcbr.server")


class Loading(NamedTuple):
    """What the server offers to, and needs of, whoever opens a dataset."""

    go_on: Callable[[], None] = lambda: None  # to call meanwhile; raises if it is no longer wanted
    make_room: Callable[[], None] = lambda: None  # to call before a card's memory is taken
    needs_gpu: bool = False  # then a CPU must not stand in


# Checks a dataset's messages and puts a back end over them.
Opener = Callable[[Dataset, Loading], Backend]
ALONE = Loading()


def open_locally(
    choice: BackendChoice, dataset: Dataset, loading: Loading = ALONE, among: range | None = None
) -> Backend:
    among = range(len(dataset.data)) if among is None else among
    dataset.require_whole(choice.threads, among, lambda size: loading.go_on())
    loading.make_room()
    choice = replace(choice, name="cuda") if loading.needs_gpu else choice
    return choice.open(dataset.data[among.start : among.stop])


class Array(NamedTuple):
    geometry: Geometry
    backend: Backend


def _derived(dataset: Dataset) -> tuple[bytes, dict[int, Array]]:
    """Pages are a small part of a dataset, so the CPU answers for them whatever the back end."""
    try:
        derived = dataset.derive()
    except DatasetError as error:
        log.warning("%s", error)
        derived = None
    if not derived:
        log.warning("serving no pages of proofs and names, so clients download the tables")
        return b"", {}
    cpu = BackendChoice("native" if BUILT else "numpy", 1)
    return derived.summary.stored, {
        number: Array(Geometry(pages.size, pages.shape[1]), cpu.open(pages))
        for number, pages in derived.arrays.items()
    }


@dataclass(eq=False)
class Version:
    dataset: Dataset
    backend: Backend
    stamps: dict[tuple[int, int], int]  # of its files, from before they were checked
    summary: bytes = b""
    pages: dict[int, Array] = field(default_factory=dict)  # the derived arrays, by number
    damaged: bool = False
    closed: threading.Event = field(default_factory=threading.Event)

    def array(self, number: int) -> Array:
        return self.pages[number] if number else Array(self.dataset.manifest.geometry, self.backend)

    @property
    def healthy(self) -> bool:
        return self.backend.healthy and not self.damaged


class Versions:
    """The newest version and the one before it. A dropped one lives until its calls end."""

    def __init__(self, path: Path, opener: Opener) -> None:
        self._path, self._opener = path, opener
        self._abandoned = threading.Event()
        self.served: dict[str, Version] = {}  # by id, newest first; replaced, never changed
        self._unused: SimpleQueue[tuple[Backend, threading.Event]] = SimpleQueue()
        threading.Thread(target=self._close_unused, name="pcbr-closer", daemon=True).start()

    def _close_unused(self) -> None:
        """The last reference may go on any thread, where closing could block or switch its GPU."""
        while True:
            backend, closed = self._unused.get()
            try:
                backend.close()
            except Exception as error:
                log.error("could not free a version: %s", error)
            del backend
            closed.set()

    def _make_room(self) -> None:
        """A card holds two versions at most, so the one before the newest goes first."""
        if len(self.served) > 1 and self._on_gpu():
            newest, dropped = self.served
            closed = self.served[dropped].closed
            self.served = {newest: self.served[newest]}
            log.info("no longer serving dataset %s, to make room on the GPU", dropped)
            for _ in range(_DRAIN_SECONDS):
                gc.collect()
                if closed.wait(1):
                    break
                self._go_on()

    def _on_gpu(self) -> bool:
        return any(version.backend.on_gpu for version in self.served.values())

    def healthy(self) -> bool:
        """Only the newest counts: the files of the one before it may be gone."""
        return next(iter(self.served.values())).healthy

    def abandon_loading(self) -> None:
        self._abandoned.set()

    def _go_on(self) -> None:
        if self._abandoned.is_set():
            raise BackendError("the server is stopping")

    def load(self) -> None:
        """Make what the path now holds the newest version. On an error the newest stays."""
        stamps = file_stamps(self._path)
        try:
            self._load(stamps)
        except DatasetError:
            for version in self.served.values():
                maps_these_files = isinstance(version.backend, CpuBackend) and (
                    version.stamps.keys() == stamps.keys()
                )
                if maps_these_files and version.stamps != stamps:
                    version.damaged = True
            raise

    def _load(self, stamps: dict[tuple[int, int], int]) -> None:
        dataset = open_dataset(self._path)
        dataset_id, geometry = dataset.manifest.id, dataset.manifest.geometry
        version = self.served.get(dataset_id)
        if not version or version.stamps != stamps:  # an equal id says nothing of the messages
            log.info("checking %s (%s)", self._path, format_size(geometry.data_bytes))
            derived = _derived(dataset)
            loading, version = Loading(self._go_on, self._make_room, self._on_gpu()), None
            version = Version(dataset, self._opener(dataset, loading), stamps, *derived)
            weakref.finalize(version, self._unused.put, (version.backend, version.closed))
        older = [
            (key, each)
            for key, each in self.served.items()
            if key != dataset_id and not each.damaged
        ]
        self.served = dict([(dataset_id, version), *older[:1]])
        log.info(
            "serving dataset %s (%s messages of %s) on the %s back end",
            dataset_id,
            f"{geometry.messages:,}",
            format_size(geometry.message_bytes),
            version.backend.name,
        )
