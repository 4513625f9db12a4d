"""A local HTTP server for a dataset's files, built on the public `Client` alone."""
