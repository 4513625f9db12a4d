"""Read any range of a replicated dataset so that no single server learns which.

The names in `__all__` are pcbr's whole public Python API.
"""

from pcbr.client.client import Client, DatasetInfo
from pcbr.client.servers import Server
from pcbr.core.errors import DatasetError, PcbrError, ServerError, UsageError, VerificationError

__all__ = [
    "Client",
    "DatasetError",
    "DatasetInfo",
    "PcbrError",
    "Server",
    "ServerError",
    "UsageError",
    "VerificationError",
]
