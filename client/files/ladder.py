"""The lengths that windows can have: one fixed length, or a short ladder of steps.

They follow from public values alone.
"""

from pcbr.core.errors import UsageError
from pcbr.core.geometry import Geometry, whole_number
from pcbr.core.regions import Grid, longest_read
from pcbr.core.text import format_size, parse_size

ADAPTIVE = "adaptive"
MAX_WINDOW_BYTES = 64 << 20

_TOP_BYTES = 16 << 20  # on a fast link the servers' passes set the pace, and each window costs one
# Up to this size each step is four times the one below. On a home link a longer window delays a
# seek by seconds, so above it each step only doubles, and only a long run reaches it.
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


def window_sizes(
    window: WindowSetting, geometry: Geometry, largest_file: int, region_bytes: int | None
) -> tuple[int, ...]:
    """The sizes that windows can have under a parsed setting, ascending.

    With regions, one region takes the dataset's place, and no window is so long that it would
    widen its region.
    """
    longest = largest_file
    grid = Grid.of(geometry, region_bytes, block_length=1)
    if region_bytes is not None and grid.count > 1:
        message_bytes = geometry.message_bytes
        limit = longest_read(region_bytes, message_bytes)
        if isinstance(window, int) and window > limit:
            raise UsageError(
                f"a window in regions of {format_size(region_bytes)} has at most {limit} bytes; "
                "choose a smaller window, or a larger region"
            )
        longest = min(largest_file, limit)
        geometry = Geometry(grid.region_messages * message_bytes, message_bytes)
    if isinstance(window, int):
        return (window,)
    if window == ADAPTIVE:
        return ladder(geometry, longest)
    return (fixed_size(geometry, longest),)


def fixed_size(geometry: Geometry, largest_file: int) -> int:
    """The default window, in bytes. It grows with the dataset, as every retrieval costs a pass."""
    size = geometry.data_bytes // 128
    size = min(max(size, 64 << 10), 32 << 20)
    size = max(size, geometry.message_bytes)
    return min(size, largest_file)


def ladder(geometry: Geometry, largest_file: int) -> tuple[int, ...]:
    """The sizes of adaptive windows, ascending from one message's worth."""
    top = min(largest_file, max(geometry.message_bytes, _TOP_BYTES))
    sizes = [min(top, geometry.message_bytes)]
    while sizes[-1] < top:
        factor = 4 if sizes[-1] < STEEP_BYTES else 2
        sizes.append(min(top, sizes[-1] * factor))
    return tuple(sizes)


def lowest_step(sizes: tuple[int, ...], length: int) -> int:
    """The smallest window that holds that many bytes, or else the largest."""
    return next((size for size in sizes if size >= length), sizes[-1])


def climb(sizes: tuple[int, ...], size: int, run_bytes: int) -> tuple[int, int]:
    """The size of a run's next window, and how long the run is by then.

    The run's latest window has `size`, and `run_bytes` before it. A step above STEEP_BYTES is taken
    only once the run is twice as long as that step. Beyond twice the top, the count stands still.
    """
    if len(sizes) == 1:
        return size, 0
    run_bytes = min(run_bytes + size, 2 * sizes[-1])
    next_step = lowest_step(sizes, size + 1)
    if next_step > STEEP_BYTES and run_bytes < 2 * next_step:
        return size, run_bytes
    return next_step, run_bytes
