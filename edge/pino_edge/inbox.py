"""The updates that wait on one `Track` stream, where a link's newer update supersedes its older."""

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
        self._changed = threading.Condition()
        self._waiting: dict[str, Arrival] = {}
        self._is_closed = False
        self._error: Exception | None = None

    def put(self, request: pb.OptimizeRequest, time_ns: int) -> None:
        """Add an update. A closed inbox drops it."""
        with self._changed:
            if self._is_closed:
                return
            older = self._waiting.get(request.link_id)
            if older is None and len(self._waiting) >= MAX_WAITING_LINKS:
                raise OverloadError(
                    f"updates of {MAX_WAITING_LINKS} links already wait on this stream"
                )
            superseded = 0 if older is None else older.num_superseded + 1
            self._waiting[request.link_id] = Arrival(request, time_ns, superseded)
            self._changed.notify()

    def take(self) -> Arrival | None:
        """Wait for an update. Once closed and empty, raise the closing error or return None."""
        with self._changed:
            while not self._waiting and not self._is_closed:
                self._changed.wait()
            if self._waiting:
                return self._waiting.pop(next(iter(self._waiting)))
            if self._error is not None:
                raise self._error
            return None

    def close(self, error: Exception | None = None) -> None:
        """Accept no more. Only the first call counts."""
        with self._changed:
            if not self._is_closed:
                self._is_closed, self._error = True, error
                self._changed.notify()
