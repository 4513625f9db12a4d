"""The kernels' source, how it is compiled, and the constants that the host shares with it."""

from pathlib import Path

SOURCE = Path(__file__).with_name("product.cu").read_text()
OPTIONS = ("--std=c++17",)
KERNELS = ("sparse", "deal", "running_sums", "select_each", "find_takers", "select_tile")

# These must agree with product.cu.
LANE_BYTES = 16  # of an answer row, which one thread computes
THREADS = 256  # in a block
TILE = 16  # queries that share one read of a subpacket
LEVELS = 4  # messages of a column whose takers share a 64-bit word
TERM_BITS = 16  # a term of a sparse row is message << TERM_BITS | subpacket
