"""What operators can watch over HTTP: /metrics and /healthz. Nothing here depends on a block."""

import socket
import threading
import time
from collections.abc import Callable, Iterable
from functools import cache
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIEnvironment

import grpc
import prometheus_client as prometheus
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from pcbr.core.text import Address
from pcbr.services.scheduling.admission import Admission
from pcbr.services.transport.connections import ACCEPT_PAUSE_SECONDS, OpenConnections
from pcbr.services.versions import Versions

_SECONDS = [0.001 * 2**power for power in range(17)]
_QUERIES = [2**power for power in range(9)]


class Metrics(Collector):
    """The server's counters and histograms, and the gauges that `collect` reads at each scrape."""

    def __init__(self, versions: Versions, admission: Admission) -> None:
        self._versions = versions
        self._admission = admission
        registry = prometheus.CollectorRegistry()
        self.registry = registry
        registry.register(self)
        prometheus.ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> prometheus.Counter:
            return prometheus.Counter(f"pcbr_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str, buckets: Iterable[float]) -> prometheus.Histogram:
            return prometheus.Histogram(
                f"pcbr_{name}", meaning, buckets=list(buckets), registry=registry
            )

        calls = counter("calls", "Finished calls", "method", "code")
        self._call_counter = cache(lambda method, code: calls.labels(method, code.name))
        self.queries = counter("queries", "Accepted queries")
        self.received = counter("received_bytes", "Bytes of requests")
        self.sent = counter("sent_bytes", "Bytes of answers and tables")
        self.latency = histogram("retrieve_seconds", "From a request to its last answer", _SECONDS)
        self._pass_queries = histogram("pass_queries", "Queries that shared a pass", _QUERIES)
        self._pass_seconds = histogram("pass_seconds", "The time of a pass", _SECONDS)

    def count_call(self, method: str, code: grpc.StatusCode) -> None:
        self._call_counter(method, code).inc()

    def on_pass(self, queries: int, seconds: float) -> None:
        self._pass_queries.observe(queries)
        self._pass_seconds.observe(seconds)

    def collect(self) -> Iterable[GaugeMetricFamily]:
        yield GaugeMetricFamily("pcbr_queue_bytes", "Room in use", self._admission.held)
        yield GaugeMetricFamily("pcbr_queue_calls", "Calls under way", len(self._admission.tickets))
        served = GaugeMetricFamily(
            "pcbr_backend_healthy", "1 while it can answer", labels=["dataset", "backend"]
        )
        for dataset_id, version in self._versions.served.items():
            served.add_metric([dataset_id, version.backend.name], version.healthy)
        yield served


class _QuietHandler(WSGIRequestHandler):
    timeout = 10

    def log_message(self, format: str, *args: object) -> None:
        pass


def serve_metrics(
    address: Address, metrics: Metrics, healthy: Callable[[], bool], max_connections: int
) -> Address:
    """Serve /metrics and /healthz on a thread, and return the address that was bound.

    Health is served here as well because Kubernetes' gRPC probes cannot speak TLS.
    """
    exposition = prometheus.make_wsgi_app(metrics.registry)

    def application(request: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        if request["PATH_INFO"] == "/metrics":
            body: Iterable[bytes] = exposition(request, start)
            return body
        if request["PATH_INFO"] != "/healthz":
            status = "404 Not Found"
        elif healthy():
            status = "200 OK"
        else:
            status = "503 Service Unavailable"
        start(status, [("Content-Type", "text/plain")])
        return [f"{status}\n".encode()]

    connections = OpenConnections(max_connections, is_busy=lambda _: False)  # replies are instant

    class Server(ThreadingMixIn, WSGIServer):
        address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        daemon_threads = True
        request_queue_size = 1024

        def get_request(self) -> tuple[socket.socket, Any]:
            try:
                return super().get_request()
            except OSError:
                time.sleep(ACCEPT_PAUSE_SECONDS)
                raise

        def verify_request(self, request: Any, client_address: object) -> bool:
            return connections.admit(request)

        def handle_error(self, request: object, client_address: object) -> None:
            pass  # a scraper that stalls or hangs up is not the operator's problem

    server = Server((address.host, address.port), _QuietHandler)
    server.set_app(application)
    threading.Thread(target=server.serve_forever, name="pcbr-metrics", daemon=True).start()
    return Address(address.host, server.server_port)
