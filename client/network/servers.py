"""A server's address, and how to know that it is the right one."""

import os
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import NamedTuple

from pcbr.core.errors import UsageError
from pcbr.disk.pem import read_certificates, read_identity

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Server:
    """Any argument but the address turns TLS on. Files are PEM.

    Args:
        address: `HOST:PORT`.
        tls: use TLS, trusting the public certificate authorities unless `ca` or `pin` is given.
        ca: trust only this authority.
        pin: trust only the server's own certificate, and any that its key may sign.
        name: the name to expect in the certificate, if it is not the address's host.
        cert: the client's own certificate, for a server that asks for one.
        key: its private key.
    """

    address: str
    _: KW_ONLY
    tls: bool = False
    ca: StrPath | None = None
    pin: StrPath | None = None
    name: str | None = None
    cert: StrPath | None = None
    key: StrPath | None = None


class Trust(NamedTuple):
    roots: bytes | None
    key: bytes | None
    chain: bytes | None


def read_trust(server: Server) -> Trust | None:
    """None means plaintext."""
    given = server.ca, server.pin, server.name, server.cert, server.key
    if not server.tls and all(value is None for value in given):
        return None
    if server.ca is not None and server.pin is not None:
        raise UsageError(f"{server.address} has both a CA and a pinned certificate; give one")
    root = server.pin if server.ca is None else server.ca
    roots = None if root is None else read_certificates(Path(root))
    if server.cert is None and server.key is None:
        return Trust(roots, None, None)
    if server.cert is None or server.key is None:
        raise UsageError("a client certificate and its key go together; give both")
    return Trust(roots, *read_identity(Path(server.cert), Path(server.key)))
