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
from pcbr.services.metrics import Metrics, serve_metrics
from pcbr.services.scheduling.admission import Admission
from pcbr.services.scheduling.batcher import Batcher
from pcbr.services.scheduling.chunks import largest_pass
from pcbr.services.service import Service
from pcbr.services.transport import health, uploads
from pcbr.services.transport.connections import claim_descriptors
from pcbr.services.transport.delivery import Deliveries
from pcbr.services.transport.draining import Drain
from pcbr.services.transport.tls import Tls
from pcbr.services.versions import Versions

if TYPE_CHECKING:
    from pcbr.services.transport.web import WebPort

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
    max_region_bytes: int | None = None


def serve(settings: Settings, versions: Versions, ready: Callable[[Address], object]) -> None:
    """Serve until SIGTERM or SIGINT, and call `ready` with the gRPC address once it listens.

    The quick checks of the settings come before the long check of the dataset.
    """
    _refuse_plaintext_off_loopback(settings)
    credentials = settings.tls.credentials() if settings.tls else None
    for address in settings.listen, settings.metrics, settings.web:
        if address:
            _check_port(address)
    asked_to_reload = asyncio.Event()
    signal.signal(signal.SIGHUP, lambda *_: asked_to_reload.set())
    heap.keep_answer_buffers()
    versions.load()
    asyncio.run(_run(settings, credentials, versions, asked_to_reload, ready))


def _refuse_plaintext_off_loopback(settings: Settings) -> None:
    if settings.tls or settings.insecure:
        return
    for address in settings.listen, settings.web:
        if address and not address.is_loopback:
            raise UsageError(
                f"{address} is not loopback, and an eavesdropper on two plaintext links learns "
                "the block; give --tls-cert and --tls-key, or --insecure"
            )


def _check_port(address: Address) -> None:
    """Try to listen on an address, since gRPC would not say why it cannot."""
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
    """Start every port, wait for the signal to stop, and let the running calls finish."""
    stop = asyncio.Event()
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, asked_to_reload.set)
    for number in signal.SIGTERM, signal.SIGINT:
        loop.add_signal_handler(number, stop.set)

    def healthy() -> bool:
        return versions.healthy() and not stop.is_set()

    admission = Admission(settings.queue_bytes, settings.stall_seconds)
    metrics = Metrics(versions, admission)
    pass_bytes = largest_pass(settings.queue_bytes)
    batcher = Batcher(metrics.on_pass, pass_bytes)
    page_batcher = Batcher(pass_bytes=pass_bytes)
    service = Service(
        versions,
        batcher,
        page_batcher,
        admission,
        metrics,
        settings.operator_id,
        pass_bytes,
        settings.max_region_bytes,
    )

    limits = claim_descriptors()
    drain = Drain(Deliveries(settings.age_seconds, limits.grpc))
    server = _make_grpc_server(service, drain, settings.age_seconds, limits.grpc)
    reporter = health.Health(server, healthy)
    service_names = (wire.SERVICE, health.SERVICE, reflection.SERVICE_NAME)
    reflection.enable_server_reflection(service_names, server)
    address = _bind(server, settings.listen, credentials)
    if settings.metrics:
        metrics_address = serve_metrics(settings.metrics, metrics, healthy, limits.metrics)
        log.info("metrics on http://%s/metrics", metrics_address)
    background_tasks = [
        loop.create_task(reporter.follow()),
        loop.create_task(admission.follow_connections()),
        loop.create_task(heap.trim_while(lambda: not admission.tickets)),
        loop.create_task(_reload_when_asked(versions, asked_to_reload)),
    ]
    web = _start_web(settings, service, limits.web)
    await server.start()
    ready(address)

    await stop.wait()
    log.info("stopping: %d calls get up to %d s to finish", len(admission.tickets), DRAIN_SECONDS)
    for task in background_tasks:
        task.cancel()
    versions.abandon_loading()
    stopping = [reporter.drain(), drain.stop(server, DRAIN_SECONDS)]
    if web:
        stopping.append(web.stop(DRAIN_SECONDS))
    await asyncio.gather(*stopping)
    batcher.close()
    page_batcher.close()


def _make_grpc_server(
    service: Service, drain: Drain, age_seconds: float, max_connections: int
) -> grpc.aio.Server:
    age_ms = int(min(age_seconds * 1000, _NEVER_MS))
    return grpc.aio.server(
        handlers=[service.grpc_handler()],
        interceptors=[uploads.Uploads(drain)],
        options=[
            *_GRPC_OPTIONS,
            ("grpc.max_connection_age_ms", age_ms),
            ("grpc.max_allowed_incoming_connections", max_connections),
        ],
    )


def _start_web(settings: Settings, service: Service, max_connections: int) -> "WebPort | None":
    if not settings.web:
        return None
    from pcbr.services.transport.web import WebPort  # aiohttp takes 0.2 s to import

    web = WebPort(service, settings.web_origins, settings.age_seconds, max_connections)
    tls_context = settings.tls.web_context() if settings.tls else None
    address = web.start(settings.web, tls_context)
    scheme = "https" if settings.tls else "http"
    log.info("for browsers on %s://%s", scheme, address)
    return web


def _bind(
    server: grpc.aio.Server, address: Address, credentials: grpc.ServerCredentials | None
) -> Address:
    """Give the server its address, and return that with the port that it got."""
    try:
        if credentials:
            port = server.add_secure_port(str(address), credentials)
        else:
            port = server.add_insecure_port(str(address))
    except RuntimeError:
        raise address.cannot_listen("gRPC refused it") from None
    return replace(address, port=port)


async def _reload_when_asked(versions: Versions, asked: asyncio.Event) -> None:
    while True:
        await asked.wait()
        asked.clear()
        try:
            await asyncio.to_thread(versions.load)
        except Exception as error:  # whatever it was, the next SIGHUP must still be heard
            log.error("not reloaded: %s", str(error) or repr(error))
