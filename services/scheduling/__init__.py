"""Which work a server accepts, how it cuts that into chunks, and in which order it computes it."""
