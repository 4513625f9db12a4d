"""The defaults of the queue, for the command line."""

from pcbr.services.scheduling.admission import DEFAULT_QUEUE_BYTES, DEFAULT_STALL_SECONDS

__all__ = ["DEFAULT_QUEUE_BYTES", "DEFAULT_STALL_SECONDS"]
