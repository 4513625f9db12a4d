"""The progress and the cost of retrievals."""

import threading

from pcbr.cli import display
from pcbr.client.retrieval.exchange import Observer
from pcbr.core.schemes.bounds import rate_estimate
from pcbr.core.schemes.scheme import Scheme
from pcbr.core.text import format_size


class Account(Observer):
    """Counts every try, but not the tables, which are fetched once and cached."""

    def __init__(self) -> None:
        self._bar = display.progress_bar("retrieving", 0)
        self._lock = threading.Lock()
        self._scheme: Scheme | None = None
        self._uploaded = self._downloaded = self._expected = self._blocks = 0

    def planned(self, scheme: Scheme, retrievals: int) -> None:
        with self._lock:
            self._scheme = scheme
            self._expected += retrievals * scheme.download_bytes
            self._bar.total = self._expected

    def sent(self, request: bytes) -> None:
        with self._lock:
            self._uploaded += len(request)

    def received(self, answer_bytes: int) -> None:
        with self._lock:
            self._downloaded += answer_bytes
            self._bar.update(answer_bytes)

    def verified(self, retrievals: int) -> None:
        with self._lock:
            self._blocks += retrievals

    def close(self) -> None:
        self._bar.close()

    def summary(self) -> str:
        if not (scheme := self._scheme):
            return "nothing sent"
        rate = self._blocks * scheme.block_length * scheme.message_bytes / self._downloaded
        bound = rate_estimate(scheme.servers, scheme.messages, scheme.block_length)
        return (
            f"{scheme.name} on {scheme.servers} servers, {format_size(self._uploaded)} up, "
            f"{format_size(self._downloaded)} down, rate {rate:.3f} "
            f"(the paper's bound: {bound:.3f})"
        )
