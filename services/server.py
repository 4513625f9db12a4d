"""One server process: listening, signals and stopping."""

import asyncio
import logging
import signal
import socket
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import grpc

from pcbr.core import wire
from pcbr.core.errors import UsageError
from pcbr.core.text import Address
from pcbr.gpu_kernels.choice import BackendChoice
from pcbr.services.batcher import Batcher
from pcbr.services.health import Health
from pcbr.services.service import Service
from pcbr.services.versions import Versions

DRAIN_SECONDS = 25  # Kubernetes kills a pod 30 seconds after SIGTERM

_GRPC_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or two servers would share a port in silence
    ("grpc.max_receive_message_length", wire.MAX_REQUEST_BYTES),
)

log = logging.getLogger("pcbr.server")


@dataclass(frozen=True)
class Settings:
    dataset: Path
    listen: Address
    backend: BackendChoice
    operator_id: str = ""


def serve(settings: Settings, ready: Callable[[Address], object]) -> None:
    """Serve until SIGTERM or SIGINT."""
    _check_port(settings.listen)
    versions = Versions(settings.dataset, settings.backend)
    versions.load()
    asyncio.run(_run(settings, versions, ready))


def _check_port(address: Address) -> None:
    """gRPC would not say why it cannot listen, and only after the dataset's long check."""
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        socket.create_server((address.host, address.port), family=family).close()
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise UsageError(
            f"cannot listen on {address} ({cause}); choose another, or port 0 for any free one"
        ) from None


async def _run(settings: Settings, versions: Versions, ready: Callable[[Address], object]) -> None:
    batcher = Batcher()
    service = Service(versions, batcher, settings.operator_id)
    server = grpc.aio.server(handlers=[service.handler()], options=_GRPC_OPTIONS)
    try:
        port = server.add_insecure_port(str(settings.listen))
    except RuntimeError:
        raise UsageError(f"cannot listen on {settings.listen}; choose another port") from None
    health = Health(versions.healthy)
    health.add_to(server)
    following = asyncio.create_task(health.follow())
    stop = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await server.start()
    ready(replace(settings.listen, port=port))
    await stop.wait()
    following.cancel()
    await health.drain()
    await server.stop(DRAIN_SECONDS)
    batcher.close()
