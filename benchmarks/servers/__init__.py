"""What a server adds to its kernel: the cost of a call, and of a Dask cluster."""
