"""The messages as JSON, for the web port's clients that do not speak binary protobuf."""

from google.protobuf import json_format

from pcbr.core.errors import MalformedError
from pcbr.core.formats.wire.common import MAX_QUERIES
from pcbr.v1 import pcbr_pb2 as pb


def request_from_json(method: str, text: bytes) -> bytes:
    """Turn the JSON of a request for `method`, such as "Retrieve", into its protobuf bytes."""
    # Objects are counted first, since each takes microseconds to build. A query has two.
    if text.count(b"{") > 2 * MAX_QUERIES + 1:
        raise MalformedError(f"a request holds at most {MAX_QUERIES} queries")
    request_type = getattr(pb, f"{method}Request")
    try:
        message = json_format.Parse(text, request_type(), ignore_unknown_fields=True)
    except (json_format.ParseError, ValueError, TypeError, RecursionError):
        raise MalformedError(f"the text is not a {method}Request") from None
    return bytes(message.SerializeToString())


def response_to_json(method: str, serialized: bytes) -> bytes:
    """Turn the protobuf bytes of a response of `method` into JSON."""
    message = getattr(pb, f"{method}Response").FromString(serialized)
    return json_format.MessageToJson(message, indent=None).encode()
