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
    certificate: Path
    key: Path
    client_ca: Path | None = None

    def credentials(self) -> grpc.ServerCredentials:
        fetcher: Any = self._reloader(self._read)  # the stubs leave out that None means "unchanged"
        return grpc.dynamic_ssl_server_credentials(self._read(), fetcher, bool(self.client_ca))

    def web_context(self) -> ssl.SSLContext:
        reload, current = self._reloader(self._read_for_the_web), self._read_for_the_web()

        def choose(connection: Any, name: str | None, context: ssl.SSLContext) -> None:
            nonlocal current
            connection.context = current = reload() or current

        (first := current).sni_callback = choose  # it runs in every handshake, with a name or not
        return first

    def _reloader(self, read: Callable[[], _T]) -> Callable[[], _T | None]:
        seen = self._versions()

        def reload() -> _T | None:
            nonlocal seen
            if (current := self._versions()) == seen:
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
        read_identity(self.certificate, self.key)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.certificate, self.key)
        if self.client_ca:
            # A resumed session would outlive a withdrawn CA, and TLS 1.2 resumes without tickets.
            context.minimum_version, context.num_tickets = ssl.TLSVersion.TLSv1_3, 0
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(cadata=read_certificates(self.client_ca).decode())
        return context

    def _read(self) -> grpc.ServerCertificateConfiguration:
        roots = read_certificates(self.client_ca) if self.client_ca else None
        identity = read_identity(self.certificate, self.key)
        return grpc.ssl_server_certificate_configuration([identity], roots)

    def _versions(self) -> list[tuple[int, int, int]]:
        try:
            files = [path.stat() for path in (self.certificate, self.key, self.client_ca) if path]
        except OSError:
            return []
        return [(file.st_ino, file.st_size, file.st_ctime_ns) for file in files]
