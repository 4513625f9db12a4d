"""The versions of the dataset that a server holds."""

import logging
import weakref
from dataclasses import dataclass
from pathlib import Path

from pcbr.core.text import format_size
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.services.dataset import Dataset, open_dataset

log = logging.getLogger("pcbr.server")


@dataclass(frozen=True, eq=False)
class Version:
    dataset: Dataset
    backend: Backend


class Versions:
    """The newest version and the one before it. A dropped one lives until its calls end."""

    def __init__(self, path: Path, choice: BackendChoice) -> None:
        self._path, self._choice = path, choice
        self.served: dict[str, Version] = {}  # by id, newest first; replaced, never changed

    def healthy(self) -> bool:
        return all(version.backend.healthy for version in self.served.values())

    def load(self) -> None:
        """Make what the path now holds the newest version. On an error nothing changes."""
        dataset = open_dataset(self._path)
        dataset_id, geometry = dataset.manifest.id, dataset.manifest.geometry
        if not (version := self.served.get(dataset_id)):
            log.info("checking %s (%s)", self._path, format_size(geometry.data_bytes))
            dataset.require_whole(self._choice.threads)
            version = Version(dataset, self._choice.open(dataset.data))
            weakref.finalize(version, version.backend.close)
        older = [item for item in self.served.items() if item[0] != dataset_id]
        self.served = dict([(dataset_id, version), *older[:1]])
        log.info(
            "serving dataset %s (%s messages of %s) on the %s back end",
            dataset_id,
            f"{geometry.messages:,}",
            format_size(geometry.message_bytes),
            version.backend.name,
        )
