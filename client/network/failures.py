"""From gRPC's status of a failed call to an error that says what to do."""

import re

import grpc

from pcbr.core.errors import ServerError
from pcbr.core.text import printable

LOST = grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.UNAVAILABLE  # as a dead connection ends

_HTTP_STATUS = re.compile(r"http2 header with status: ([0-9]{3})")
_NO_HANDSHAKE = re.compile("failed to connect|socket closed|reset by peer|broken pipe", re.I)
_ANOTHER_NAME = (
    "has a certificate for another name; use that name in the address, or give it as the server's "
    "`name` in a config file"
)
_TLS_FAILURES = {  # by a sign in gRPC's text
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
    """The connection failed or the dataset was withdrawn, so the server must be asked anew."""


class StalledError(ServerError):
    """Nothing came in time, which may be the connection's fault and not the server's."""


def explain(
    server: str, code: grpc.StatusCode, text: str | None, secure: bool | None
) -> ServerError:
    """`secure` says whether we use TLS, or is None if the connection is known to have worked."""
    details = printable((text or "")[:500])
    if status := _HTTP_STATUS.search(details):
        return _from_a_proxy(server, int(status[1]))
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
            return GoneError(server, _unavailable(details, secure))
    return ServerError(server, f"refused the call ({code.name}: {details})")


def _from_a_proxy(server: str, status: int) -> ServerError:
    if status == 413:
        problem = "refuses a request of this size (HTTP 413); its operator must allow 16 MiB"
        return ServerError(server, f"is behind a proxy that {problem}")
    if status == 429:
        return BusyError(server, "is behind a proxy that limits requests (HTTP 429); try later")
    if status in (502, 503, 504):
        problem = f"cannot reach it (HTTP {status}); try again later, or tell its operator"
        return GoneError(server, f"is behind a proxy that {problem}")
    return ServerError(server, f"answered with HTTP {status}, not gRPC; check the address")


def _unavailable(details: str, secure: bool | None) -> str:
    for sign, problem in _TLS_FAILURES.items():
        if sign in details:
            return problem
    cause = details.rpartition("last error: ")[2].removeprefix("UNAVAILABLE: ")
    cause = re.sub(r"^(UNKNOWN: )?ipv[46]:\S+ ", "", cause)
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
