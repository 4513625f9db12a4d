"""What is compiled, and the constants that the host shares with it."""

from pathlib import Path

SOURCE = Path(__file__).with_name("product.cu").read_text()
OPTIONS = ("--std=c++17",)
KERNELS = ("sparse", "deal", "running_sums", "select_each", "find_takers", "select_tile")

LANE_BYTES = 16
THREADS = 256
TILE = 16
LEVELS = 4
TERM_BITS = 16
