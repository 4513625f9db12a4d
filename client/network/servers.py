"""A server's address, and how the client knows that it has reached the right server."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import NamedTuple

from pcbr.core.errors import UsageError
from pcbr.core.geometry import check_server_count
from pcbr.core.text import Address
from pcbr.disk.pem import read_certificates, read_first_certificate, read_identity

StrPath = str | os.PathLike[str]

# The fields of `Server` that hold the path of a file.
FILE_FIELDS = ("ca", "pin", "cert", "key")


def absolute_path(setting: str, path: StrPath) -> StrPath:
    """Check a path and make it absolute, so that it outlasts a change of the working directory.

    `setting` names the path in errors.
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"{setting} must be the path of a file")
    text = os.fsdecode(path)
    check_not_blank(setting, text)
    if "\0" in text:
        raise UsageError(f"{setting} holds a zero byte; remove it")
    try:
        absolute = Path(os.path.expanduser(text)).absolute()
    except OSError:
        raise UsageError(f"the working directory is gone; give {setting} as a full path") from None
    if isinstance(path, str):
        return str(absolute)
    return absolute


def check_not_blank(setting: str, value: object) -> None:
    """Refuse blank text. An unset shell variable leaves it, so it must not pass for "no check"."""
    if isinstance(value, str) and not value.strip():
        raise UsageError(f"{setting} is empty; give it a value, or leave it out")


@dataclass(frozen=True)
class Server:
    """A server's address, and how to trust it.

    Any argument but the address turns TLS on. Files are PEM. Paths are made absolute at once, so a
    later `chdir` or another process trusts the same files.

    Args:
        address: `HOST:PORT`.
        tls: use TLS, trusting the public certificate authorities unless `ca` or `pin` is given.
        ca: trust only this authority.
        pin: trust only the first certificate in this file, and any that its key may sign.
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

    def __post_init__(self) -> None:
        check_not_blank(f"tls for {self.address}", self.tls)
        check_not_blank(f"name for {self.address}", self.name)
        for field in FILE_FIELDS:
            path = getattr(self, field)
            if path is not None:
                object.__setattr__(self, field, absolute_path(f"{field} for {self.address}", path))


class Trust(NamedTuple):
    """The contents of a server's TLS files, in PEM."""

    roots: bytes | None  # the certificates to trust, or None for the public authorities
    key: bytes | None  # the client's own private key
    chain: bytes | None  # the client's own certificate


def read_trust(server: Server) -> Trust | None:
    """Read the server's TLS files. The result is None for a server that is reached in plaintext."""
    tls_settings = (server.ca, server.pin, server.name, server.cert, server.key)
    if not server.tls and all(value is None for value in tls_settings):
        return None
    roots = _read_roots(server)
    if server.cert is None and server.key is None:
        return Trust(roots, key=None, chain=None)
    if server.cert is None or server.key is None:
        raise UsageError("a client certificate and its key go together; give both")
    key, chain = read_identity(Path(server.cert), Path(server.key))
    return Trust(roots, key, chain)


def _read_roots(server: Server) -> bytes | None:
    if server.ca is not None and server.pin is not None:
        raise UsageError(f"{server.address} has both a CA and a pinned certificate; give one")
    if server.ca is not None:
        return read_certificates(Path(server.ca))
    if server.pin is not None:
        return read_first_certificate(Path(server.pin))
    return None


def check_servers(servers: Sequence[Server], insecure: bool) -> None:
    """Refuse servers that must not share a retrieval, as far as is known before any is asked."""
    addresses = [Address.parse(server.address) for server in servers]
    check_server_count(len(servers))
    pinned_certificates = []
    for server, address in zip(servers, addresses, strict=True):
        trust = read_trust(server)
        if trust is None:
            check_plaintext_is_allowed(address, insecure)
        elif server.pin:
            pinned_certificates.append(trust.roots)
    if _has_repeats(addresses) or _has_repeats(pinned_certificates):
        raise UsageError(
            "one server or pinned certificate is given twice, and its operator would learn what "
            "you read; give servers of independent operators"
        )


def check_plaintext_is_allowed(address: Address, insecure: bool) -> None:
    # Only True itself allows it, since a text such as "false" is truthy too.
    if not address.is_loopback and insecure is not True:
        raise UsageError(
            f"{address} is not loopback, and an eavesdropper on two plaintext links learns the "
            "block; use TLS (--tls, --ca or --pin), or allow plaintext with --insecure"
        )


def _has_repeats(values: Sequence[object]) -> bool:
    return len(set(values)) < len(values)
