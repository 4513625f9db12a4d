"""Reports a bug to the operator without quoting a request."""

import logging
import traceback

UNEXPECTED = "the server failed unexpectedly; its log says where"

log = logging.getLogger("pcbr.server")


def log_unexpected(error: Exception) -> None:
    """Log the error's type and where it arose. Its text is left out, since it may hold a query."""
    frames = "".join(traceback.format_tb(error.__traceback__))
    log.error("a call failed with an unexpected %s:\n%s", type(error).__name__, frames.rstrip())
