"""A server's TLS credentials. The files are read again for each new connection."""

import logging
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import grpc

from pcbr.core.errors import UsageError
from pcbr.disk.pem import read_certificates, read_identity

_T = TypeVar("_T")

log = logging.getLogger("pcbr.server")


@dataclass(frozen=True)
class Tls:
    """The paths of a server's TLS files. With `client_ca`, clients must show a certificate."""

    certificate: Path
    key: Path
    client_ca: Path | None = None

    def credentials(self) -> grpc.ServerCredentials:
        """The credentials for the gRPC port."""
        # gRPC's type stubs leave out that a fetcher may return None for "unchanged".
        fetcher: Any = self._reloader(self._read_for_grpc)
        initial = self._read_for_grpc()
        return grpc.dynamic_ssl_server_credentials(initial, fetcher, bool(self.client_ca))

    def web_context(self) -> ssl.SSLContext:
        """The context for the web port. It hands each handshake to the newest certificate."""
        reload = self._reloader(self._read_for_the_web)
        initial = self._read_for_the_web()
        newest = initial

        def use_newest(connection: Any, name: str | None, context: ssl.SSLContext) -> None:
            nonlocal newest
            newest = reload() or newest
            connection.context = newest

        initial.sni_callback = use_newest  # it runs in every handshake, with a name or not
        return initial

    def _reloader(self, read: Callable[[], _T]) -> Callable[[], _T | None]:
        """Wrap `read`, so that it gives None unless the files have changed and are usable."""
        seen = self._file_stamps()

        def reload() -> _T | None:
            nonlocal seen
            current = self._file_stamps()
            if current == seen:
                return None
            seen = current
            try:
                result = read()
            except (UsageError, OSError) as error:  # as when a new certificate lacks its key as yet
                log.warning("keeping the earlier certificate: %s", error)
                return None
            log.info("reloaded the certificate")
            return result

        return reload

    def _read_for_the_web(self) -> ssl.SSLContext:
        read_identity(self.certificate, self.key)  # for its errors, which are clearer than ssl's
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.certificate, self.key)
        if self.client_ca:
            # A resumed session would outlive a withdrawn CA, and TLS 1.2 resumes without tickets.
            context.minimum_version = ssl.TLSVersion.TLSv1_3
            context.num_tickets = 0
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(cadata=read_certificates(self.client_ca).decode())
        return context

    def _read_for_grpc(self) -> grpc.ServerCertificateConfiguration:
        roots = read_certificates(self.client_ca) if self.client_ca else None
        identity = read_identity(self.certificate, self.key)
        return grpc.ssl_server_certificate_configuration([identity], roots)

    def _file_stamps(self) -> list[tuple[int, int, int]]:
        """A value that changes whenever one of the files does."""
        try:
            files = [path.stat() for path in (self.certificate, self.key, self.client_ca) if path]
        except OSError:
            return []
        return [(file.st_ino, file.st_size, file.st_ctime_ns) for file in files]
