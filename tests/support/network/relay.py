"""A server of the tests' own, in front of a real one: it records the calls, and may alter them.

It uses the generated stubs alone, as a program in another language would.
"""

import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from pcbr.v1 import pcbr_pb2 as pb
from pcbr.v1 import pcbr_pb2_grpc as rpc


def honest(message, context):
    return message


def channel(address, *options):
    defaults = ("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)
    return grpc.insecure_channel(address, [*defaults, *options])


def stub(connection):
    return rpc.ReplicaServiceStub(connection)


def health(address, service=""):
    with channel(address) as connection:
        request = health_pb2.HealthCheckRequest(service=service)
        response = health_pb2_grpc.HealthStub(connection).Check(request, timeout=30)
    return health_pb2.HealthCheckResponse.ServingStatus.Name(response.status)


class _Recorder(grpc.ServerInterceptor):
    """Hears every call, even of a method that nobody serves."""

    def __init__(self):
        self.calls = []

    def intercept_service(self, continuation, details):
        self.calls.append((details.method.rpartition("/")[2], tuple(details.invocation_metadata)))
        return continuation(details)


class Relay(rpc.ReplicaServiceServicer):
    """`description` maps a DescribeResponse, and `table` and `answers` a list of responses."""

    def __init__(self, upstream, description=honest, table=honest, answers=honest):
        self.description, self.table, self.answers = description, table, answers
        self.requests, self.table_requests, self.answer_bytes = [], [], 0
        self.uncounted = set()  # calls still being fetched, even if their client has hung up
        self._lock = threading.Lock()
        self._channel = channel(upstream)
        self._stub = stub(self._channel)
        options = [("grpc.max_receive_message_length", -1), ("grpc.so_reuseport", 0)]
        self._recorder, self._particulars, self._peers = _Recorder(), [], set()
        self._server = grpc.server(
            ThreadPoolExecutor(32), interceptors=[self._recorder], options=options
        )
        rpc.add_ReplicaServiceServicer_to_server(self, self._server)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def _forward(self, call, context):
        try:
            return call()
        except grpc.RpcError as error:
            return context.abort(error.code(), error.details())

    def _note(self, request, context):
        has_deadline = context.time_remaining() < 1e9
        with self._lock:
            is_first = context.peer() not in self._peers
            self._peers.add(context.peer())
            self._particulars.append((request.ByteSize(), has_deadline, is_first))

    def Describe(self, request, context):
        self._note(request, context)
        response = self._forward(lambda: self._stub.Describe(request), context)
        return self.description(response, context)

    def GetTable(self, request, context):
        self._note(request, context)
        self.table_requests.append(request)
        responses = self._forward(lambda: list(self._stub.GetTable(request)), context)
        yield from self.table(responses, context)

    def Retrieve(self, request, context):
        self._note(request, context)
        self.requests.append(request)
        self.uncounted.add(context)
        try:
            responses = self._forward(lambda: list(self._stub.Retrieve(request)), context)
            with self._lock:
                self.answer_bytes += sum(len(a.data) for each in responses for a in each.answers)
        finally:
            self.uncounted.remove(context)
        yield from self.answers(responses, context)

    def seen(self):
        """All that the server saw since the last time, except the random content of queries."""
        requests, self.requests = self.requests, []
        return sorted(
            (
                request.ByteSize(),
                [
                    (q.subpackets, q.selection.block_length, q.sparse.row_ends)
                    for q in request.queries
                ],
            )
            for request in requests
        )

    def transcript(self):
        """`seen`, after every call of every method since the last time.

        A call shows its metadata, its size, whether it has a deadline, and whether it is the first
        on its connection. Calls may overlap, so all are sorted.
        """
        with self._lock:
            calls, self._recorder.calls = self._recorder.calls, []
            particulars, self._particulars = self._particulars, []
        return sorted(calls), sorted(particulars), self.seen()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._server.stop(0).wait()
        self._channel.close()


def flip(position=0):
    """An `answers` that flips one bit of the first piece."""

    def alter(responses, context):
        data = bytearray(responses[0].answers[0].data)
        data[position] ^= 1
        responses[0].answers[0].data = bytes(data)
        return responses

    return alter


def selection(dataset_id, messages, block_length=1, queries=1):
    """A valid request that takes every message."""
    digits = ((1 << messages) - 1).to_bytes(-(-messages // 8), "little")
    query = pb.Query(subpackets=1, selection=pb.Selection(block_length=block_length, digits=digits))
    return pb.RetrieveRequest(dataset_id=bytes.fromhex(dataset_id), queries=[query] * queries)
