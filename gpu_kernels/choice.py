"""The one place that picks a back end."""

import logging
import os
from dataclasses import dataclass, field

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Bytes
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.native import NativeBackend

BACKEND_NAMES = ("auto", "native", "numpy")

log = logging.getLogger("pcbr.server")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class BackendChoice:
    name: str = "auto"
    threads: int = field(default_factory=usable_cores)

    def open(self, data: Bytes) -> Backend:
        """`auto` takes the fastest that works, and logs why it passed over the others."""
        if self.name != "auto":
            return self._open(self.name, data)
        for name in BACKEND_NAMES[1:-1]:
            try:
                return self._open(name, data)
            except BackendError as error:
                log.info("not using the %s back end: %s", name, error)
        return NumpyBackend(data)

    def _open(self, name: str, data: Bytes) -> Backend:
        return NativeBackend(data, self.threads) if name == "native" else NumpyBackend(data)
