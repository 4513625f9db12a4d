"""A server's TLS credentials. The files are read again for each new connection."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc

from pcbr.core.errors import UsageError
from pcbr.disk.pem import read_certificates, read_identity

log = logging.getLogger("pcbr.server")


@dataclass(frozen=True)
class Tls:
    certificate: Path
    key: Path
    client_ca: Path | None = None

    def credentials(self) -> grpc.ServerCredentials:
        seen = self._versions()

        def reload() -> grpc.ServerCertificateConfiguration | None:
            nonlocal seen
            if (current := self._versions()) == seen:
                return None
            seen = current
            try:
                configuration = self._read()
            except UsageError as error:  # such as a new certificate whose key is yet to come
                log.warning("keeping the earlier certificate: %s", error)
                return None
            log.info("reloaded the certificate")
            return configuration

        fetcher: Any = reload  # the stubs leave out that None means "unchanged"
        return grpc.dynamic_ssl_server_credentials(self._read(), fetcher, bool(self.client_ca))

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
