"""Lays out the threads of a kernel that writes answers, so that they fill the GPU."""

from typing import NamedTuple

from pcbr.core.geometry import ceil_div
from pcbr.gpu_kernels.cuda.source import TABLES, THREADS, WARP, WIDE_TILES

_THREADS_PER_SM = 2048  # the most that a streaming multiprocessor of any card holds
_MAX_SPLIT_BLOCKS = 65535  # CUDA's limit on the second dimension of a grid

# The least terms of a split, which must repay the atomics that join it to the others.
_LONG_SPLIT_TERMS = 32  # where the split only adds threads to a busy multiprocessor
_SHORT_SPLIT_TERMS = 4  # where a multiprocessor would otherwise be idle


class Dimensions(NamedTuple):
    """The size of a grid in blocks, or of a block in threads."""

    lanes: int
    splits: int = 1
    layers: int = 1  # queries, or tiles of them


class Layout(NamedTuple):
    """The threads of one kernel call."""

    grid: Dimensions
    block: Dimensions = Dimensions(THREADS)

    @property
    def splits(self) -> int:
        """Between how many threads the terms of each lane are shared out."""
        return self.grid.splits * self.block.splits


def plain_layout(processors: int, lanes: int, terms: int, layers: int = 1) -> Layout:
    """Lay out `layers` answers or tiles of `lanes` lanes, each the sum of `terms` terms.

    If the lanes are too few for a block, the block takes several splits.
    """
    block_lanes = min(lanes, THREADS)
    lane_blocks = ceil_div(lanes, block_lanes)
    splits = _splits(processors, terms, threads=lanes * layers, blocks=lane_blocks * layers)
    splits_per_processor = splits * lane_blocks * layers // processors
    block_splits = max(1, min(THREADS // block_lanes, splits_per_processor, splits))
    split_blocks = min(ceil_div(splits, block_splits), _MAX_SPLIT_BLOCKS)
    return Layout(
        Dimensions(lane_blocks, split_blocks, layers), Dimensions(block_lanes, block_splits)
    )


def wide_layout(processors: int, lanes: int, terms: int, tiles: int) -> Layout:
    """Lay out `select_wide`. The tiles are shared evenly between as few blocks as can hold them."""
    layers = ceil_div(tiles, WIDE_TILES)
    block_tiles = max(TABLES, ceil_div(tiles, layers))
    lane_blocks = ceil_div(lanes, WARP)
    splits = _splits(processors, terms, threads=lanes * tiles, blocks=lane_blocks * layers)
    return Layout(Dimensions(lane_blocks, splits, layers), Dimensions(WARP, 1, block_tiles))


def _splits(processors: int, terms: int, threads: int, blocks: int) -> int:
    """Count the splits of a row that fill the GPU. One split has `threads` and `blocks`."""
    to_fill_processors = ceil_div(processors * _THREADS_PER_SM, threads)
    to_reach_processors = ceil_div(processors, blocks)
    long_splits = min(to_fill_processors, terms // _LONG_SPLIT_TERMS)
    short_splits = min(to_reach_processors, terms // _SHORT_SPLIT_TERMS)
    return max(1, long_splits, short_splits)
