"""Joins the calls that several threads make at about the same time into one batch."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from time import sleep
from typing import Generic, TypeVar

_LINGER_SECONDS = 0.005  # a pool takes about a millisecond to hand out each task

_A = TypeVar("_A")
_R = TypeVar("_R")


class Combiner(Generic[_A, _R]):
    """The first caller waits a moment for company, and then works for all. Batches overlap."""

    def __init__(self) -> None:
        self._start()

    def _start(self) -> None:
        self._process, self._lock = os.getpid(), threading.Lock()
        self._waiting: list[tuple[_A, Future[_R]]] = []

    def call(self, work: Callable[[list[_A]], Sequence[_R]], argument: _A) -> _R:
        if threading.current_thread() is threading.main_thread():  # it is no pool's worker
            return work([argument])[0]
        if self._process != os.getpid():  # those who were waiting stayed in the parent
            self._start()
        with self._lock:
            self._waiting.append((argument, own := Future[_R]()))
            leads = len(self._waiting) == 1
        if leads:
            sleep(_LINGER_SECONDS)
            with self._lock:
                batch, self._waiting = self._waiting, []
            try:
                for (_, future), result in zip(batch, work([a for a, _ in batch]), strict=True):
                    future.set_result(result)
            except Exception as error:
                for _, future in batch:
                    future.set_exception(error)
        return own.result()
