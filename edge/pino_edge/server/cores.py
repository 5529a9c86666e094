"""The cores that updates search on, handed out one at a time."""

import threading

from pino_core.support.clock import Cancellation


class Cores:
    """A semaphore whose waiters also leave when their call is cancelled."""

    def __init__(self, count: int) -> None:
        self.num_waiting = 0
        self._num_free = count
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)

    def take(self, patience_ms: float, cancellation: Cancellation) -> bool:
        """Whether a core came free in time. If so, `give_back` must follow."""
        with self._lock:
            if not self._num_free and patience_ms > 0:
                self.num_waiting += 1
                self._changed.wait_for(
                    lambda: self._num_free or cancellation.is_cancelled, patience_ms / 1e3
                )
                self.num_waiting -= 1
            if not self._num_free:
                return False
            self._num_free -= 1
            return True

    def give_back(self) -> None:
        with self._lock:
            self._num_free += 1
            if self.num_waiting:
                self._changed.notify()

    def wake_waiters(self) -> None:
        """Have each waiter look at its cancellation."""
        with self._lock:
            if self.num_waiting:
                self._changed.notify_all()
