"""The entry point. It takes over Ctrl-C before the slow imports begin."""

import os

from pcbr.cli import endings


def main() -> int:
    endings.exit_at_once_on_signals()
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its own logs repeat our errors, at length
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy would start a thread per core
    from pcbr.cli.dispatch import dispatch

    return dispatch()
