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
        status, last = health_pb2.HealthCheckResponse, None
        while True:
            if (healthy := self._healthy()) != last:
                for name in "", wire.SERVICE:
                    await self._servicer.set(
                        name, status.SERVING if healthy else status.NOT_SERVING
                    )
            last = healthy
            await asyncio.sleep(_POLL_SECONDS)

    async def drain(self) -> None:
        await self._servicer.enter_graceful_shutdown()
