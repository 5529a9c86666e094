"""Replies' warnings in the server's log, at a rate that no client can turn into a flood."""

import logging
import re
import threading

from pino_core.support.clock import Clock

INTERVAL_NS = 60 * 10**9
MAX_KINDS = 32

_NUMBER = re.compile(r"[-+]?\d[\d.e+-]*")

_log = logging.getLogger(__name__)


class WarningLog:
    """Logs each kind of warning once an interval. Warnings of a kind differ only in numbers."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._kinds: dict[str, tuple[int, int]] = {}  # when it is next due, and how many were not

    def add(self, warning: str) -> None:
        kind, now_ns = _NUMBER.sub("", warning), self._clock.now_ns()
        with self._lock:
            if kind not in self._kinds and len(self._kinds) >= MAX_KINDS:
                kind = ""  # all further kinds share one allowance
            due_ns, num_skipped = self._kinds.get(kind, (now_ns, 0))
            if now_ns < due_ns:
                self._kinds[kind] = due_ns, num_skipped + 1
                return
            self._kinds[kind] = now_ns + INTERVAL_NS, 0
        more = f" ({num_skipped} more like it since the last was logged)" if num_skipped else ""
        _log.warning("a reply warned: %s%s", warning, more)
