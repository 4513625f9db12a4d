"""The back end on NVIDIA GPUs. Only `start` may be imported where CuPy is missing."""
