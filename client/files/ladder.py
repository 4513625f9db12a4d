"""The lengths that windows can have: one, or a short ladder. They follow from public values."""

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, whole_number
from pcbr.core.text import parse_size

ADAPTIVE = "adaptive"
MAX_WINDOW_BYTES = 64 << 20

_TOP_BYTES = 16 << 20  # on a fast link the servers' passes bind, and each window costs one
# On a home link a longer window delays a seek by seconds, so above this the steps are smaller, and
# a run must earn them.
STEEP_BYTES = 4 << 20

WindowSetting = int | str | None


def parse_window(window: WindowSetting) -> WindowSetting:
    """A number of bytes, ADAPTIVE, or None for the default."""
    if window is None:
        return None
    if isinstance(window, str) and window.strip().lower() == ADAPTIVE:
        return ADAPTIVE
    try:
        size = parse_size(window) if isinstance(window, str) else whole_number(window, "window")
    except UsageError:
        size = 0
    if not 1 <= size <= MAX_WINDOW_BYTES:
        raise UsageError(f"the window must be 1 byte to 64 MiB, like 256KiB, or {ADAPTIVE}")
    return size


def fixed_size(geometry: Geometry, largest_file: int) -> int:
    """Any retrieval costs a pass over the dataset, so a larger dataset needs larger windows."""
    share = min(max(geometry.data_bytes // 128, 64 << 10), 32 << 20)
    return min(largest_file, max(geometry.message_bytes, share))


def ladder(geometry: Geometry, largest_file: int) -> tuple[int, ...]:
    top = min(largest_file, max(geometry.message_bytes, _TOP_BYTES))
    sizes = [min(top, geometry.message_bytes)]
    while sizes[-1] < top:
        sizes.append(min(top, sizes[-1] * (4 if sizes[-1] < STEEP_BYTES else 2)))
    return tuple(sizes)


def lowest_step(sizes: tuple[int, ...], length: int) -> int:
    """The smallest window that holds that many bytes, or else the largest."""
    return next((size for size in sizes if size >= length), sizes[-1])


def climb(sizes: tuple[int, ...], size: int, run: int) -> tuple[int, int]:
    """The next window's size and run, after one of `size` with `run` bytes before it."""
    run = min(run + size, 2 * sizes[-1]) if len(sizes) > 1 else 0
    above = sizes[min(sizes.index(size) + 1, len(sizes) - 1)]
    return size if above > max(STEEP_BYTES, run // 2) else above, run
