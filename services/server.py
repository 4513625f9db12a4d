"""One server process: listening, reloading and stopping."""

import asyncio
import logging
import signal
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import grpc
from grpc_reflection.v1alpha import reflection

from pcbr.core.errors import UsageError
from pcbr.core.formats import wire
from pcbr.core.text import Address
from pcbr.services import heap
from pcbr.services.admission import Admission
from pcbr.services.batcher import Batcher
from pcbr.services.metrics import Metrics, serve_metrics
from pcbr.services.portions import largest_pass
from pcbr.services.service import Service
from pcbr.services.transport import health, uploads
from pcbr.services.transport.connections import claim_descriptors
from pcbr.services.transport.delivery import Deliveries
from pcbr.services.transport.draining import Drain
from pcbr.services.transport.tls import Tls
from pcbr.services.versions import Versions

if TYPE_CHECKING:
    from pcbr.services.transport.web import Web

DRAIN_SECONDS = 25  # Kubernetes kills a pod 30 seconds after SIGTERM
DEFAULT_AGE_SECONDS = 600

_NEVER_MS = 2**31 - 1  # as gRPC takes it
_PING_MS = 300_000  # on a slow link, a ping waits behind megabytes of answers
_GRPC_OPTIONS = (
    ("grpc.so_reuseport", 0),  # or two servers would share a port in silence
    ("grpc.max_receive_message_length", wire.MAX_REQUEST_BYTES),
    ("grpc.max_concurrent_streams", 128),
    ("grpc.http2.bdp_probe", 0),  # which would widen the window of calls that are not being read
    ("grpc.http2.lookahead_bytes", uploads.WINDOW_BYTES),
    ("grpc.http2.max_frame_size", uploads.WINDOW_BYTES),
    ("grpc.server_handshake_timeout_ms", 20_000),  # a silent connection gives up its place
    ("grpc.keepalive_time_ms", 60_000),  # so that a vanished client's calls end
    ("grpc.keepalive_timeout_ms", _PING_MS),
    ("grpc.http2.ping_timeout_ms", _PING_MS),
    ("grpc.max_connection_age_grace_ms", _NEVER_MS),  # age cuts no running call
)

log = logging.getLogger("pcbr.server")


@dataclass(frozen=True)
class Settings:
    listen: Address
    tls: Tls | None
    insecure: bool
    operator_id: str
    queue_bytes: int
    stall_seconds: float
    age_seconds: float
    metrics: Address | None
    web: Address | None = None
    web_origins: Sequence[str] = ()


def serve(settings: Settings, versions: Versions, ready: Callable[[Address], object]) -> None:
    """Serve until SIGTERM or SIGINT. Quick checks come before the dataset's long one."""
    for address in filter(None, (settings.listen, settings.web)):
        if not (settings.tls or settings.insecure or address.is_loopback):
            raise UsageError(
                f"{address} is not loopback, and an eavesdropper on two plaintext links learns "
                "the block; give --tls-cert and --tls-key, or --insecure"
            )
    credentials = settings.tls.credentials() if settings.tls else None
    for address in filter(None, (settings.listen, settings.metrics, settings.web)):
        _check_port(address)
    asked_to_reload = asyncio.Event()
    signal.signal(signal.SIGHUP, lambda *_: asked_to_reload.set())
    heap.keep_answer_buffers()
    versions.load()
    asyncio.run(_run(settings, credentials, versions, asked_to_reload, ready))


def _check_port(address: Address) -> None:
    """gRPC would not say why it cannot listen."""
    try:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        socket.create_server((address.host, address.port), family=family).close()
    except (OSError, UnicodeError, TypeError) as error:
        raise address.cannot_listen(error) from None


async def _run(
    settings: Settings,
    credentials: grpc.ServerCredentials | None,
    versions: Versions,
    asked_to_reload: asyncio.Event,
    ready: Callable[[Address], object],
) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, asked_to_reload.set)
    for number in signal.SIGTERM, signal.SIGINT:
        loop.add_signal_handler(number, stop.set)

    def healthy() -> bool:
        return versions.healthy() and not stop.is_set()

    admission = Admission(settings.queue_bytes, settings.stall_seconds)
    metrics = Metrics(versions, admission)
    pass_bytes = largest_pass(settings.queue_bytes)
    batchers = Batcher(metrics.on_pass, pass_bytes), Batcher(pass_bytes=pass_bytes)
    service = Service(versions, *batchers, admission, metrics, settings.operator_id, pass_bytes)
    limits = claim_descriptors()
    drain = Drain(Deliveries(settings.age_seconds, limits.grpc))
    age = "grpc.max_connection_age_ms", int(min(settings.age_seconds * 1000, _NEVER_MS))
    server = grpc.aio.server(
        handlers=[service.handler()],
        interceptors=[uploads.Uploads(drain)],
        options=[*_GRPC_OPTIONS, age, ("grpc.max_allowed_incoming_connections", limits.grpc)],
    )
    reporter = health.Health(server, healthy)
    names = wire.SERVICE, health.SERVICE, reflection.SERVICE_NAME
    reflection.enable_server_reflection(names, server)
    address = _bind(server, settings.listen, credentials)
    if settings.metrics:
        metrics_address = serve_metrics(settings.metrics, metrics, healthy, limits.metrics)
        log.info("metrics on http://%s/metrics", metrics_address)
    chores = [
        loop.create_task(reporter.follow()),
        loop.create_task(admission.follow_connections()),
        loop.create_task(heap.trim_while(lambda: not admission.tickets)),
        loop.create_task(_reload(versions, asked_to_reload)),
    ]
    web = _start_web(settings, service, limits.web)
    await server.start()
    ready(address)

    await stop.wait()
    log.info("stopping: %d calls get up to %d s to finish", len(admission.tickets), DRAIN_SECONDS)
    for task in chores:
        task.cancel()
    versions.abandon_loading()
    stopping = [reporter.drain(), drain.stop(server, DRAIN_SECONDS)]
    if web:
        stopping.append(web.stop(DRAIN_SECONDS))
    await asyncio.gather(*stopping)
    for batcher in batchers:
        batcher.close()


def _start_web(settings: Settings, service: Service, max_connections: int) -> "Web | None":
    if not settings.web:
        return None
    from pcbr.services.transport.web import Web  # aiohttp takes a fifth of a second to import

    web = Web(service, settings.web_origins, settings.age_seconds, max_connections)
    address = web.start(settings.web, settings.tls.web_context() if settings.tls else None)
    log.info("for browsers on %s://%s", "https" if settings.tls else "http", address)
    return web


def _bind(
    server: grpc.aio.Server, address: Address, credentials: grpc.ServerCredentials | None
) -> Address:
    try:
        if credentials:
            return replace(address, port=server.add_secure_port(str(address), credentials))
        return replace(address, port=server.add_insecure_port(str(address)))
    except RuntimeError:
        raise address.cannot_listen("gRPC refused it") from None


async def _reload(versions: Versions, asked: asyncio.Event) -> None:
    while await asked.wait():
        asked.clear()
        try:
            await asyncio.to_thread(versions.load)
        except Exception as error:  # whatever it was, the next SIGHUP must still be heard
            log.error("not reloaded: %s", str(error) or repr(error))
