"""The one place that picks a back end."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field

from pcbr.core.errors import BackendError
from pcbr.core.geometry import Bytes
from pcbr.gpu_kernels.backend import Backend
from pcbr.gpu_kernels.cuda.start import open_cuda
from pcbr.gpu_kernels.fallback import NumpyBackend
from pcbr.gpu_kernels.native import BUILT, NativeBackend

BACKEND_NAMES = ("auto", "cuda", "native", "numpy")

log = logging.getLogger("pcbr.server")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class BackendChoice:
    """Which back end a server is to use, and with which threads or GPUs."""

    name: str = "auto"
    threads: int = field(default_factory=usable_cores)
    devices: tuple[int, ...] | None = (0,)  # None means every GPU

    def open(self, data: Bytes, check_wanted: Callable[[], None] = lambda: None) -> Backend:
        """Open the chosen back end on a matrix of messages.

        `auto` takes the fastest that works, and logs why it passed over the others. Opening a GPU
        takes long, so it calls `check_wanted` often, which may raise a BackendError to give up.
        """
        if self.name != "auto":
            return self._open(self.name, data, check_wanted)
        for name in ("cuda", "native"):
            try:
                return self._open(name, data, check_wanted)
            except BackendError as error:
                check_wanted()  # giving up is no reason to try the next
                log.info("not using the %s back end: %s", name, error)
        return NumpyBackend(data)

    def _open(self, name: str, data: Bytes, check_wanted: Callable[[], None]) -> Backend:
        """Open the back end of that name. CUDA's answers are checked against a CPU back end."""
        if name == "cuda":
            reference = self._open("native" if BUILT else "numpy", data, check_wanted)
            return open_cuda(data, self.devices, reference, check_wanted)
        if name == "native":
            return NativeBackend(data, self.threads)
        return NumpyBackend(data)
