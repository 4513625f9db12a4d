"""Certificates and keys from PEM files. They are checked here, since gRPC would not say why not."""

import re
import ssl
from base64 import b64decode
from pathlib import Path
from typing import NoReturn

from pcbr.core.errors import UsageError

_MAX_BYTES = 4 << 20  # a bundle of all public roots is about 200 KiB
_BLOCK = re.compile(rb"-----BEGIN ([A-Z ]+)-----.+?-----END \1-----", re.DOTALL)


def read_pem(path: Path) -> bytes:
    """The file as it is stored, unchecked."""
    try:
        with open(path, "rb") as file:
            return file.read(_MAX_BYTES)
    except OSError as error:
        raise UsageError(f"cannot read {path} ({error.strerror}); check the path") from None


def _blocks(path: Path, kind: str) -> bytes:
    found = _BLOCK.finditer(read_pem(path))
    if not (wanted := [block[0] for block in found if block[1].endswith(kind.upper().encode())]):
        raise UsageError(f"{path} holds no {kind} in PEM form; convert it with openssl")
    return b"\n".join(wanted).replace(b"\r\n", b"\n") + b"\n"


def read_certificates(path: Path) -> bytes:
    certificates = _blocks(path, "certificate")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificates.decode())
    except (ssl.SSLError, ValueError, TypeError):
        raise UsageError(f"the certificate in {path} is damaged; copy it again") from None
    return certificates


def read_first_certificate(path: Path) -> bytes:
    """Without the rest of its chain, and spelt so that equal certificates have equal bytes."""
    first = next(_BLOCK.finditer(read_certificates(path)))[0].decode()
    return ssl.DER_cert_to_PEM_cert(b64decode(first.split("-----")[2])).encode()


def read_identity(certificate: Path, key: Path) -> tuple[bytes, bytes]:
    """The private key, and the chain of certificates that it belongs to."""

    def no_password() -> NoReturn:
        raise UsageError(f"{key} is encrypted; decrypt it with `openssl pkey`")

    identity = _blocks(key, "private key"), read_certificates(certificate)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, no_password)
    except OSError:
        raise UsageError(f"{key} is not the key of {certificate}; give a matching pair") from None
    return identity
