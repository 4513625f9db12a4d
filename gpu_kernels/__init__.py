"""Binary matrices times the message matrix, on a GPU, with SIMD, or with NumPy. Private to pcbr."""

__all__: list[str] = []
