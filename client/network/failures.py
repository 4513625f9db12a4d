"""Turns the gRPC status of a failed call into an error that says what to do."""

import re

import grpc

from pcbr.core.errors import ServerError
from pcbr.core.text import printable

# The statuses with which a call on a dead connection ends.
CONNECTION_LOST = (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.UNAVAILABLE)

_MAX_DETAILS_LENGTH = 500
_HTTP_STATUS = re.compile(r"http2 header with status: ([0-9]{3})")
_NO_HANDSHAKE = re.compile("failed to connect|socket closed|reset by peer|broken pipe", re.I)
_ANOTHER_NAME = (
    "has a certificate for another name; use that name in the address, or give it as the server's "
    "`name` in a config file"
)
# Each key is a phrase in gRPC's details, and its value is what the user is told.
_TLS_FAILURES = {
    "certificate has expired": "has a certificate that has expired; tell its operator",
    "CERTIFICATE_VERIFY_FAILED": "has a certificate that is not trusted; give its current one "
    "(--pin) or its authority (--ca)",
    "Hostname Verification": _ANOTHER_NAME,
    "is not in peer certificate": _ANOTHER_NAME,  # as older versions of gRPC put it
    "WRONG_VERSION_NUMBER": "does not speak TLS; check the address, or ask its operator",
}


class BusyError(ServerError):
    """The server's queue is full, so a later try may work."""


class GoneError(ServerError):
    """The connection failed or the dataset was withdrawn, so the server is described anew."""


class StalledError(ServerError):
    """Nothing came in time, which may be the connection's fault and not the server's."""


def explain(
    server: str, code: grpc.StatusCode, text: str | None, secure: bool | None
) -> ServerError:
    """The error for a call to `server` that ended with this status code and text.

    `secure` says whether the client uses TLS. It is None if the connection is known to have
    worked, since TLS cannot be the cause then.
    """
    details = printable((text or "")[:_MAX_DETAILS_LENGTH])
    http_status = _HTTP_STATUS.search(details)
    if http_status:
        return _explain_http_status(server, int(http_status[1]))
    match code:
        case grpc.StatusCode.DEADLINE_EXCEEDED:
            return StalledError(server, "did not answer in time; check it, or wait longer")
        case grpc.StatusCode.RESOURCE_EXHAUSTED if "larger than max" not in details:
            return BusyError(server, "is overloaded; try again later")
        case grpc.StatusCode.NOT_FOUND:
            return GoneError(
                server,
                "no longer serves this version of the dataset, or is behind a balancer that picks "
                "a replica for each request; try again, or tell its operator",
            )
        case grpc.StatusCode.UNAVAILABLE | grpc.StatusCode.CANCELLED:
            return GoneError(server, _why_unavailable(details, secure))
    return ServerError(server, f"refused the call ({code.name}: {details})")


def _explain_http_status(server: str, status: int) -> ServerError:
    """The error for a plain HTTP response, which comes from a proxy or another kind of server."""
    if status == 413:
        problem = "refuses a request of this size (HTTP 413); its operator must allow 16 MiB"
        return ServerError(server, f"is behind a proxy that {problem}")
    if status == 429:
        return BusyError(server, "is behind a proxy that limits requests (HTTP 429); try later")
    if status in (502, 503, 504):
        problem = f"cannot reach it (HTTP {status}); try again later, or tell its operator"
        return GoneError(server, f"is behind a proxy that {problem}")
    return ServerError(server, f"answered with HTTP {status}, not gRPC; check the address")


def _why_unavailable(details: str, secure: bool | None) -> str:
    """The problem and the advice for a server that could not be reached."""
    for phrase, problem in _TLS_FAILURES.items():
        if phrase in details:
            return problem
    cause = _root_cause(details)
    if "refused" in cause or "resolv" in cause or "DNS" in cause:
        advice = "check that it runs at that address"
    elif "http1.x server" in details:
        advice = "that port does not speak gRPC: give the server's --listen address, not its --web"
    elif secure is None or not _NO_HANDSHAKE.search(details):
        advice = "try again later, or tell its operator"
    elif secure:
        advice = "check that it is up, and if it asks for a client certificate (--cert and --key)"
    else:
        advice = "check that it is up, and if it needs TLS (--tls, --ca or --pin)"
    return f"is unavailable ({cause}); {advice}"


def _root_cause(details: str) -> str:
    """The end of gRPC's details, without the status and the address that gRPC puts before it."""
    _, _, last_error = details.rpartition("last error: ")
    last_error = last_error.removeprefix("UNAVAILABLE: ")
    return re.sub(r"^(UNKNOWN: )?ipv[46]:\S+ ", "", last_error)
