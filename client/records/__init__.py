"""Look-ups in a table of keys and values, built on the retrieval of blocks alone."""
