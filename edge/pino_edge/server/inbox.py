"""The updates that wait on one `Track` stream, where a link's newer update supersedes its older."""

import queue
import threading
from typing import NamedTuple

from pino_edge.v1 import antenna_coder_pb2 as pb

MAX_WAITING_LINKS = 64


class OverloadError(Exception):
    """A limit on requests or streams is reached."""


class Arrival(NamedTuple):
    """A request, when it came, and how many it has superseded."""

    request: pb.OptimizeRequest
    time_ns: int
    num_superseded: int = 0


class Inbox:
    """At most one update for each link, in the order that the links began to wait."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._order: queue.SimpleQueue[str | None] = queue.SimpleQueue()  # None ends it
        self._waiting: dict[str, Arrival] = {}
        self._is_closed = False
        self._error: Exception | None = None

    def put(self, request: pb.OptimizeRequest, time_ns: int) -> None:
        """Add an update. A closed inbox drops it."""
        with self._lock:
            if self._is_closed:
                return
            link_id = request.link_id
            if (older := self._waiting.get(link_id)) is not None:
                self._waiting[link_id] = Arrival(request, time_ns, older.num_superseded + 1)
            elif len(self._waiting) < MAX_WAITING_LINKS:
                self._waiting[link_id] = Arrival(request, time_ns)
                self._order.put(link_id)
            else:
                raise OverloadError(f"{MAX_WAITING_LINKS} links already wait on this stream")

    def take(self) -> Arrival | None:
        """Wait for an update. Once closed and empty, raise the closing error or return None."""
        link_id = self._order.get()
        if link_id is not None:
            with self._lock:
                return self._waiting.pop(link_id)
        if self._error is not None:
            raise self._error
        return None

    def close(self, error: Exception | None = None) -> None:
        """Accept no more. Only the first call counts."""
        with self._lock:
            if not self._is_closed:
                self._is_closed, self._error = True, error
                self._order.put(None)
