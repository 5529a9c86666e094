"""Keeps BLAS on the calling thread while requests are served.

A request's matrices are small. Waking a pool of threads for them takes longer than the work, and
the pool then spins on cores that other requests need.
"""

import threading

from threadpoolctl import LibController, ThreadpoolController


class _OneThread:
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
                    library.set_num_threads(1)
                    self._changed.append((library, count))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._num_inside -= 1
            while self._changed and not self._num_inside:
                library, count = self._changed.pop()
                library.set_num_threads(count)


ONE_BLAS_THREAD = _OneThread()
