"""The kernels' source, how it is compiled, and the constants that the host shares with it."""

from pathlib import Path

# They are compiled as one text, so each may use what comes before it.
_FILES = ("common.cu", "direct.cu", "buckets.cu", "tiles.cu", "wide.cu")

SOURCE = "\n".join(Path(__file__).with_name(name).read_text() for name in _FILES)
OPTIONS = ("--std=c++17",)
KERNELS = (
    "sparse",
    "select_each",
    "deal",
    "running_sums",
    "find_takers",
    "select_tile",
    "select_wide",
)

# These must agree with common.cu and wide.cu.
LANE_BYTES = 16  # of an answer row, which one thread computes
THREADS = 256  # the most in a block
TILE = 16  # queries whose sums a thread keeps in registers
LEVELS = 4  # messages of a column whose takers share a 64-bit word
TERM_BITS = 16  # a term of a sparse row is message << TERM_BITS | subpacket
WARP = 32  # lanes in a block of `select_wide`
TABLES = 4  # such a block builds this many in one turn of its loop, each with a warp of its own

TURN_LEVELS = TABLES * LEVELS  # the messages of a column in one turn
WIDE_TILES = THREADS // WARP  # the most tiles that share the tables
WIDE_QUERIES = WIDE_TILES * TILE
