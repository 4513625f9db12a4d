"""See cupy/__init__.py."""

import numpy as _np
import simulated_gpu as _gpu


class _Pinned(_np.ndarray):
    pinned = True


def empty_pinned(shape, dtype):
    _gpu.machine.check()
    return _np.full(shape, _gpu.POISON, dtype).view(_Pinned)
