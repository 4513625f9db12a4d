"""One version of a dataset, with the back ends that answer its queries."""

import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pcbr.core.errors import BackendError, DatasetError
from pcbr.core.formats.manifest import TableName
from pcbr.core.formats.tree import MESSAGES
from pcbr.core.geometry import Bytes, Geometry
from pcbr.core.query import Query
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.gpu_kernels.native import BUILT
from pcbr.services.datasets.dataset import Dataset

_REWRITTEN = "the dataset's files were rewritten; pack or copy it again, and send SIGHUP"

log = logging.getLogger("pcbr.server")


class Array(NamedTuple):
    """What a query is about: the messages, or a derived array of proof pages or name pages."""

    geometry: Geometry
    backend: Backend


class Extent(NamedTuple):
    """The messages of an array that a query covers, which may be all of them."""

    array: Array
    messages: range

    @property
    def is_whole(self) -> bool:
        return len(self.messages) == self.array.geometry.messages

    @property
    def geometry(self) -> Geometry:
        """The geometry of these messages, as if they were an array of their own."""
        if self.is_whole:
            return self.array.geometry
        message_bytes = self.array.geometry.message_bytes
        return Geometry(len(self.messages) * message_bytes, message_bytes)

    def needs_disk(self) -> bool:
        """Whether a pass would have to wait for these messages to be read in.

        A whole array is not checked: it stays in memory if it fits, and else nothing would help.
        """
        return not self.is_whole and not self.array.backend.is_in_memory(self.messages)


def derive_pages(dataset: Dataset) -> tuple[bytes, dict[int, Array]]:
    """Return the dataset's summary and its derived arrays by number, or both empty if it has none.

    These arrays are small beside the dataset, so the CPU answers for them whatever the back end.
    """
    try:
        derived = dataset.derive()
    except DatasetError as error:
        log.warning("%s", error)
        derived = None
    if not derived:
        log.warning("serving no pages of proofs and names, so clients download the tables")
        return b"", {}
    cpu = BackendChoice("native" if BUILT else "numpy", 1)
    arrays = {}
    for number, pages in derived.arrays.items():
        page_bytes = pages.shape[1]
        arrays[number] = Array(Geometry(pages.size, page_bytes), cpu.open(pages))
    return derived.summary.stored, arrays


@dataclass(eq=False)
class Version:
    """One loaded version of the dataset. `closed` is set once its back end has been closed."""

    dataset: Dataset
    backend: Backend
    summary: bytes = b""
    pages: dict[int, Array] = field(default_factory=dict)  # the derived arrays, by number
    damaged: bool = False  # then it is only a placeholder, and answers nothing
    closed: threading.Event = field(default_factory=threading.Event)

    @property
    def id(self) -> str:
        return self.dataset.manifest.id

    def array(self, number: int) -> Array:
        if number == MESSAGES:
            return Array(self.dataset.manifest.geometry, self.backend)
        return self.pages[number]

    @property
    def healthy(self) -> bool:
        return self.backend.healthy and not self.damaged


class _RefusingBackend(Backend):
    def __init__(self, replaced: Backend) -> None:
        self.name = replaced.name
        self.on_gpu = replaced.on_gpu

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        raise BackendError(_REWRITTEN)

    def over(self, messages: range) -> Backend:
        return self


class _RefusingTables(Mapping[TableName, memoryview]):
    def __getitem__(self, name: TableName) -> memoryview:
        raise BackendError(_REWRITTEN)

    def __iter__(self) -> Iterator[TableName]:
        return iter(())

    def __len__(self) -> int:
        return 0


def placeholder_for(version: Version) -> Version:
    """Make a version that refuses every call, and never reads the files.

    It replaces a dropped version when no other is left, since a description must list one.
    """
    dataset = replace(version.dataset, tables=_RefusingTables())
    backend = _RefusingBackend(version.backend)
    pages = {number: Array(array.geometry, backend) for number, array in version.pages.items()}
    return Version(dataset, backend, version.summary, pages, damaged=True)
