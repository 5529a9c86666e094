"""Keeps BLAS on the calling thread, during an update, a worker's task or the making of a network.

Their matrices are small. Waking a pool of threads for them takes longer than the work, and the pool
then spins on cores that other updates or tasks need.
"""

import threading
from contextlib import ContextDecorator

import numpy  # noqa: F401  (it loads the BLAS that is to be found)
from threadpoolctl import LibController, ThreadpoolController


class _OneThread(ContextDecorator):
    """A context that any number of threads may be in. The last to leave restores the settings."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._num_inside = 0
        self._libraries: list[LibController] | None = None
        self._changed: list[tuple[LibController, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._num_inside += 1
            if self._num_inside > 1:
                return
            if self._libraries is None:  # finding them takes milliseconds
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            for library in self._libraries:
                if (count := library.num_threads or 1) > 1:
                    _set_threads(library, 1)
                    self._changed.append((library, count))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._num_inside -= 1
            while self._changed and not self._num_inside:
                _set_threads(*self._changed.pop())


def _set_threads(library: LibController, count: int) -> None:
    """threadpoolctl 3.8 heeds only the first thread that sets OpenBLAS, until that is cleared."""
    clear = getattr(library, "clear_controlling_thread", lambda force: None)
    clear(force=True)
    library.set_num_threads(count)
    clear(force=True)


ONE_BLAS_THREAD = _OneThread()
