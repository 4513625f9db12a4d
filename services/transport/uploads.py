"""Receives requests a few at a time, which bounds what a connection's unfinished ones hold.

Left alone, gRPC buffers the whole request of every open call before any handler can refuse it.
Flow control holds back a request that nobody has asked for, and a handler may choose when to ask
only if its method takes a stream. On the wire a single request is a stream of one, so every method,
health and reflection too, is made to take a stream here.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any
from weakref import WeakValueDictionary

import grpc

from pcbr.services.transport.draining import Drain

AT_ONCE = 2  # for each connection and method, so that uploads never hold up a Describe
WINDOW_BYTES = 1 << 20  # what a waiting call may send; less would cost most batches a round trip


class Uploads(grpc.aio.ServerInterceptor):
    """Wraps every gRPC handler, so that it reads its request in turn and `drain` follows it."""

    def __init__(self, drain: Drain) -> None:
        self._drain = drain
        self._turns: WeakValueDictionary[tuple[str, str], asyncio.Semaphore] = WeakValueDictionary()
        self._handlers: dict[str, Any] = {}

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        method = handler_call_details.method
        if method not in self._handlers:
            handler = await continuation(handler_call_details)
            if handler:
                self._handlers[method] = self._taking_a_stream(method, handler)
        return self._handlers.get(method)

    def _taking_a_stream(self, method: str, handler: Any) -> Any:
        """Make a handler that does the same, but asks for each request only when it may."""

        async def read(context: Any) -> Any:
            key = (context.peer(), method)
            turn = self._turns.setdefault(key, asyncio.Semaphore(AT_ONCE))
            async with turn:
                return await context.read()

        async def read_all(context: Any) -> AsyncIterator[Any]:
            while True:
                request = await read(context)
                if request is grpc.aio.EOF:
                    return
                yield request

        async def one_request(_: object, context: Any) -> Any:
            request = await read(context)
            if request is grpc.aio.EOF:
                await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the call has no request")
            respond = handler.unary_unary or handler.unary_stream
            return await respond(request, context)

        async def many_requests(_: object, context: Any) -> None:
            async for response in handler.stream_stream(read_all(context), context):
                await context.write(response)

        handle = many_requests if handler.request_streaming else one_request
        followed: Any = self._drain.follow(method, handle)
        codecs = handler.request_deserializer, handler.response_serializer
        if handler.response_streaming:
            return grpc.stream_stream_rpc_method_handler(followed, *codecs)
        return grpc.stream_unary_rpc_method_handler(followed, *codecs)
