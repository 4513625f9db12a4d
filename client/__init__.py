"""Read any range of a replicated dataset so that no single server learns which.

The names in `__all__` are pcbr's whole public Python API.
"""

from pcbr.client.asynchronous import AsyncClient
from pcbr.client.client import Client, DatasetInfo
from pcbr.client.files.windows import Windows
from pcbr.client.network.servers import Server
from pcbr.client.retrieval.traffic import Traffic
from pcbr.core.errors import (
    DatasetError,
    NoSuchFileError,
    PcbrError,
    ServerError,
    UsageError,
    VerificationError,
)
from pcbr.core.formats.index import FileInfo, FolderInfo

__all__ = [
    "AsyncClient",
    "Client",
    "DatasetError",
    "DatasetInfo",
    "FileInfo",
    "FolderInfo",
    "NoSuchFileError",
    "PcbrError",
    "Server",
    "ServerError",
    "Traffic",
    "UsageError",
    "VerificationError",
    "Windows",
]
