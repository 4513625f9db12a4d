"""How fast the kernels answer queries, alone and in large batches."""
