"""The service's name and limits, and the parsing that all its messages share."""

from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from pcbr.core.errors import MalformedError
from pcbr.v1 import pcbr_pb2 as pb

SERVICE: str = pb.DESCRIPTOR.services_by_name["ReplicaService"].full_name
PIECE_BYTES = 1 << 20  # well under the 4 MiB that a stock gRPC client accepts
MAX_REQUEST_BYTES = 16 << 20  # twice the largest selection
MAX_QUERIES = 1024  # four full passes; more in one call would gain nothing
SPARE_FIELDS = 64  # room for the fields of later versions

_M = TypeVar("_M", bound=Message)


def parse(kind: type[_M], serialized: bytes) -> _M:
    try:
        return kind.FromString(serialized)
    except DecodeError:
        raise MalformedError(f"the bytes are not a {kind.__name__}") from None
