"""Threads that search beside the caller's own, with never more work waiting than callers."""

import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")


class Helpers:
    """`reserve` threads, then `submit` one task for each."""

    def __init__(self, count: int) -> None:
        self._count = self._num_idle = count
        self._lock = threading.Lock()
        self._pool = futures.ThreadPoolExecutor(count, "search")

    def reserve(self, *, waits: bool) -> int:
        """Take the idle threads, or all of them if the caller will wait, and say how many."""
        with self._lock:
            taken = self._count if waits else max(self._num_idle, 0)
            self._num_idle -= taken
        return taken

    def submit(self, function: Callable[..., Outcome], *args: Any) -> "futures.Future[Outcome]":
        def task() -> Outcome:
            try:
                return function(*args)
            finally:
                with self._lock:
                    self._num_idle += 1

        return self._pool.submit(task)

    def close(self) -> None:
        self._pool.shutdown()
