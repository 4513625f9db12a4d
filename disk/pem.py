"""Certificates and keys from PEM files.

They are checked here, because gRPC refuses a bad one without saying what is wrong with it.
"""

import re
import ssl
from base64 import b64decode
from pathlib import Path
from typing import NoReturn

from pcbr.core.errors import UsageError

_MAX_BYTES = 4 << 20  # a bundle of all public roots is about 200 KiB
_BLOCK = re.compile(rb"-----BEGIN (?P<label>[A-Z ]+)-----.+?-----END (?P=label)-----", re.DOTALL)


def read_pem(path: Path) -> bytes:
    """Return the file as it is stored, unchecked."""
    try:
        with open(path, "rb") as file:
            return file.read(_MAX_BYTES)
    except OSError as error:
        raise UsageError(f"cannot read {path} ({error.strerror}); check the path") from None


def _read_blocks(path: Path, kind: str) -> bytes:
    """Return the file's PEM blocks of one kind, such as "private key", with Unix line ends."""
    label_end = kind.upper().encode()
    blocks = _BLOCK.finditer(read_pem(path))
    wanted = [block[0] for block in blocks if block["label"].endswith(label_end)]
    if not wanted:
        raise UsageError(f"{path} holds no {kind} in PEM form; convert it with openssl")
    return b"\n".join(wanted).replace(b"\r\n", b"\n") + b"\n"


def read_certificates(path: Path) -> bytes:
    """Return all certificates in the file, once OpenSSL has accepted them."""
    certificates = _read_blocks(path, "certificate")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=certificates.decode())
    except (ssl.SSLError, ValueError, TypeError):
        raise UsageError(f"the certificate in {path} is damaged; copy it again") from None
    return certificates


def read_first_certificate(path: Path) -> bytes:
    """Return the file's first certificate, without the rest of its chain.

    It is encoded afresh, so that equal certificates have equal bytes.
    """
    first_block = next(_BLOCK.finditer(read_certificates(path)))[0].decode()
    base64_body = first_block.split("-----")[2]
    return ssl.DER_cert_to_PEM_cert(b64decode(base64_body)).encode()


def read_identity(certificate: Path, key: Path) -> tuple[bytes, bytes]:
    """Return the private key, and the chain of certificates that it belongs to."""

    def no_password() -> NoReturn:
        raise UsageError(f"{key} is encrypted; decrypt it with `openssl pkey`")

    private_key = _read_blocks(key, "private key")
    chain = read_certificates(certificate)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, no_password)
    except OSError:
        raise UsageError(f"{key} is not the key of {certificate}; give a matching pair") from None
    return private_key, chain
