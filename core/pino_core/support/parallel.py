"""Spreading independent tasks over cores."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol, TypeVar

from pino_core.support.blas import ONE_BLAS_THREAD

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


class Workers(Protocol):
    """Runs tasks somewhere. Each task carries its own seed, so where never changes a result."""

    @property
    def num_threads(self) -> int:
        """How many tasks can run at once."""
        ...

    def map(
        self, function: Callable[[Shared, Task], Outcome], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[Outcome]:
        """Yield `function(shared, task)` for each task, in order.

        `function` is defined at the top of a module, and leaves `shared` unchanged.
        """
        ...


def num_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class LocalWorkers:
    """A thread on each local core. The kernels release the GIL, so the threads run at once."""

    def __init__(self, num_threads: int | None = None) -> None:
        self.num_threads = num_threads or num_cores()

    def map(
        self, function: Callable[[Shared, Task], Outcome], shared: Shared, tasks: Sequence[Task]
    ) -> Iterator[Outcome]:
        def run(task: Task) -> Outcome:
            with ONE_BLAS_THREAD:
                return function(shared, task)

        pool = ThreadPoolExecutor(self.num_threads)
        try:
            yield from pool.map(run, tasks)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # an interrupted caller has work to save
