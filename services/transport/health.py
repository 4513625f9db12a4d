"""The standard gRPC health service, which follows the back ends and the drain."""

import asyncio
from collections.abc import Callable
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from pcbr.core.formats import wire

SERVICE: str = health.SERVICE_NAME

_POLL_SECONDS = 0.25


class Health:
    def __init__(self, server: grpc.aio.Server, healthy: Callable[[], bool]) -> None:
        self._healthy = healthy
        self._servicer: Any = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._servicer, server)

    async def follow(self) -> None:
        """Keep the reported status in step with the server's health."""
        reported = None
        while True:
            healthy = self._healthy()
            if healthy != reported:
                await self._report(healthy)
                reported = healthy
            await asyncio.sleep(_POLL_SECONDS)

    async def _report(self, healthy: bool) -> None:
        statuses = health_pb2.HealthCheckResponse
        status = statuses.SERVING if healthy else statuses.NOT_SERVING
        await self._servicer.set("", status)  # the empty name stands for the whole server
        await self._servicer.set(wire.SERVICE, status)

    async def drain(self) -> None:
        """Report NOT_SERVING from here on."""
        await self._servicer.enter_graceful_shutdown()
