"""`over` for back ends whose messages lie elsewhere, on a GPU or in shards."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence

from pcbr.core.geometry import Bytes
from pcbr.core.query import Query
from pcbr.gpu_kernels.backend import Backend


class ExtentBackend(Backend):
    """A back end that is told with each pass which of its messages to read.

    What `over` returns only remembers the extent. So it holds no resources, and it follows this
    back end through failures and through changes of its shards.
    """

    all_messages: range

    @abstractmethod
    def answer_over(self, messages: range, queries: Sequence[Query]) -> list[Bytes]:
        """Answer queries whose message 0 is the first of `messages`, and read only those."""

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        return self.answer_over(self.all_messages, queries)

    def over(self, messages: range) -> Backend:
        return _ExtentView(self, messages)


class _ExtentView(Backend):
    """Some of another back end's messages. Closing it leaves that back end open."""

    def __init__(self, whole: ExtentBackend, messages: range) -> None:
        self.name = whole.name
        self.on_gpu = whole.on_gpu
        self.lanes = whole.lanes
        self.costs = whole.costs
        self._whole = whole
        self._messages = whole.all_messages[messages.start : messages.stop]

    def answer(self, queries: Sequence[Query]) -> list[Bytes]:
        return self._whole.answer_over(self._messages, queries)

    def over(self, messages: range) -> Backend:
        return self._whole.over(self._messages[messages.start : messages.stop])

    def lane_of(self, messages: range) -> Hashable:
        return self._whole.lane_of(self._messages[messages.start : messages.stop])

    @property
    def healthy(self) -> bool:
        return self._whole.healthy
