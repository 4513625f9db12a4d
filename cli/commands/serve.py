"""pcbr serve"""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial
from typing import Any

from pcbr.cli import display, options
from pcbr.core.errors import BackendError, UsageError
from pcbr.gpu_kernels.choice import BACKEND_NAMES, BackendChoice, usable_cores
from pcbr.services.datasets.mapped import explain_bus_errors
from pcbr.services.scheduling.admission import DEFAULT_QUEUE_BYTES, DEFAULT_STALL_SECONDS
from pcbr.services.server import DEFAULT_AGE_SECONDS, Settings, serve
from pcbr.services.transport.tls import Tls
from pcbr.services.versions import Opener, Versions, open_locally


def _period(text: str) -> float:
    seconds = options.seconds(text)
    if seconds < 0.1:
        raise ArgumentTypeError("it must be at least 100ms")
    return seconds


def _region_size(text: str) -> int:
    size = options.size(text)
    if size < 1:
        raise ArgumentTypeError("it must be a size of at least 1 byte, like 64MiB")
    return size


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("dataset", type=options.path, metavar="DATASET")
    setting = partial(options.add_setting, parser)
    address: dict[str, Any] = {"type": options.address, "metavar": "HOST:PORT"}
    file: dict[str, Any] = {"type": options.path, "metavar": "FILE"}
    setting("--previous", "the version before it, served too", type=options.path, metavar="DATASET")
    setting(
        "--listen", "port 0 picks one; default: %(default)s", default="127.0.0.1:7001", **address
    )
    setting("--backend", "default: auto", default="auto", **options.one_of(BACKEND_NAMES))
    setting("--threads", "default: one for each core", type=options.threads, metavar="T")
    setting(
        "--device",
        "the GPUs, which split the messages between them; default: 0",
        type=options.devices,
        default="0",
        metavar="N,N...|all",
    )
    setting("--cluster", "spread the dataset over this Dask scheduler's workers", metavar="ADDRESS")
    setting("--tls-cert", "the certificate chain, reloaded when it changes", **file)
    setting("--tls-key", "its private key", **file)
    setting("--tls-client-ca", "admit only clients with a certificate from this authority", **file)
    setting("--insecure", "allow plaintext off loopback", action="store_true")
    setting("--operator", "who runs this; clients refuse two servers of one", metavar="NAME")
    setting("--metrics", "serve /metrics and /healthz over HTTP here", **address)
    setting("--web", "serve browsers here too, in the Connect protocol", **address)
    setting(
        "--web-origins",
        "the sites whose pages may call it; default: any",
        type=options.origins,
        metavar="ORIGIN,...",
    )
    setting(
        "--max-queue",
        "memory for accepted calls; default: 1GiB",
        type=options.size,
        default=DEFAULT_QUEUE_BYTES,
        metavar="SIZE",
    )
    setting(
        "--max-region",
        "answer only readers whose --region is at most this; default: no limit",
        type=_region_size,
        metavar="SIZE",
    )
    period: dict[str, Any] = {"type": _period, "metavar": "SECONDS"}
    setting(
        "--max-stall",
        "a full queue ends calls that have stood still for this long; default: %(default)s",
        default=DEFAULT_STALL_SECONDS,
        **period,
    )
    setting(
        "--max-connection-age",
        "then a client connects anew, while its running calls finish; default: %(default)s",
        default=DEFAULT_AGE_SECONDS,
        **period,
    )


def run(arguments: Namespace) -> None:
    display.set_up_for_a_server()
    settings = Settings(
        listen=arguments.listen,
        tls=_tls(arguments),
        insecure=arguments.insecure,
        operator_id=_operator_id(arguments),
        queue_bytes=arguments.max_queue,
        stall_seconds=arguments.max_stall,
        age_seconds=arguments.max_connection_age,
        metrics=arguments.metrics,
        web=arguments.web,
        web_origins=_web_origins(arguments),
        max_region_bytes=arguments.max_region,
    )
    versions = Versions(arguments.dataset, _opener(arguments), arguments.previous)
    paths = [str(path) for path in (arguments.dataset, arguments.previous) if path]
    explain_bus_errors(" or ".join(paths))
    serve(settings, versions, display.listening)


def _tls(arguments: Namespace) -> Tls | None:
    if arguments.tls_cert and arguments.tls_key:
        return Tls(arguments.tls_cert, arguments.tls_key, arguments.tls_client_ca)
    if arguments.tls_cert or arguments.tls_key or arguments.tls_client_ca:
        raise UsageError("TLS needs both --tls-cert and --tls-key")
    return None


def _operator_id(arguments: Namespace) -> str:
    operator = (arguments.operator or "").strip().lower()
    if not operator.isprintable() or len(operator) > 255:
        raise UsageError("--operator must be a plain name of up to 255 characters")
    return operator


def _web_origins(arguments: Namespace) -> list[str]:
    """The sites that may call the web port. An empty list admits any."""
    origins: list[str] = arguments.web_origins or []
    return [] if "*" in origins else origins


def _opener(arguments: Namespace) -> Opener:
    """The function that loads a dataset into a back end, on this machine or on a Dask cluster."""
    choice = BackendChoice(arguments.backend, arguments.threads or usable_cores(), arguments.device)
    if not arguments.cluster:
        return partial(open_locally, choice)
    try:
        from pcbr.services.cluster import Cluster
    except ImportError:
        raise BackendError("--cluster needs Dask; install pcbr's dask extra") from None
    return Cluster(arguments.cluster, choice, arguments.threads, arguments.insecure).open
