"""From gRPC's status of a failed call to an error that says what to do."""

import re

import grpc

from pcbr.core.errors import ServerError
from pcbr.core.text import printable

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


def explain(server: str, code: grpc.StatusCode, text: str | None, secure: bool) -> ServerError:
    details = printable((text or "")[:500])
    match code:
        case grpc.StatusCode.DEADLINE_EXCEEDED:
            return ServerError(server, "did not answer in time; check it, or wait longer")
        case grpc.StatusCode.RESOURCE_EXHAUSTED if "larger than max" not in details:
            return BusyError(server, "is overloaded; try again later")
        case grpc.StatusCode.NOT_FOUND:
            return GoneError(server, "no longer serves this version of the dataset")
        case grpc.StatusCode.UNAVAILABLE | grpc.StatusCode.CANCELLED:
            return GoneError(server, _unavailable(details, secure))
    return ServerError(server, f"refused the call ({code.name}: {details})")


def _unavailable(details: str, secure: bool) -> str:
    for sign, problem in _TLS_FAILURES.items():
        if sign in details:
            return problem
    cause = details.rpartition("last error: ")[2].removeprefix("UNAVAILABLE: ")
    cause = re.sub(r"^(UNKNOWN: )?ipv[46]:\S+ ", "", cause)
    if "refused" in cause:
        advice = "that it runs at that address"
    elif secure:
        advice = "it, and if it asks for a client certificate (--cert and --key)"
    else:
        advice = "it, and if it needs TLS (--tls, --ca or --pin)"
    return f"is unavailable ({cause}); check {advice}"
