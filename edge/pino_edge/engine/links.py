"""What the engine remembers of each link: a bounded table whose entries expire."""

import threading
from collections import OrderedDict
from typing import NamedTuple

from pino_core.estimation.estimator import Estimate
from pino_core.support.arrays import Bits
from pino_core.support.clock import Clock
from pino_core.support.errors import InputError
from pino_edge.pino.state import PinoState

MAX_LINK_ID_BYTES = 256


class LinkLimitError(RuntimeError):
    """A new link was refused, because the table is full of links that are still in use."""


class LinkState(NamedTuple):
    """Never changed, only replaced, so two callers on one link cannot leave a mixture.

    Attributes:
        coder: the last answer, (Q,) or for MIMO (R, Q).
    """

    coder: Bits | None = None
    pino: PinoState | None = None
    estimate: Estimate | None = None


NEW_LINK = LinkState()


class LinkTable:
    """Links by name. Thread-safe."""

    def __init__(self, max_links: int, ttl_s: float, clock: Clock) -> None:
        self._max_links, self._ttl_ns, self._clock = max_links, ttl_s * 1e9, clock
        self._links: OrderedDict[str, tuple[int, LinkState]] = OrderedDict()  # oldest first
        self._lock = threading.Lock()

    def __len__(self) -> int:
        with self._lock:
            self._expire()
            return len(self._links)

    def get(self, link_id: str) -> LinkState:
        """The link's state, or `NEW_LINK` if there is room for one."""
        with self._lock:
            self._expire()
            if link_id in self._links:
                return self._links[link_id][1]
            if len(link_id.encode(errors="replace")) > MAX_LINK_ID_BYTES:
                raise InputError(f"link_id is past the limit of {MAX_LINK_ID_BYTES} bytes")
            if len(self._links) >= self._max_links:
                raise LinkLimitError(
                    f"all {self._max_links} links are in use; one is forgotten after "
                    f"{self._ttl_ns / 1e9:g} s without an update"
                )
            return NEW_LINK

    def put(self, link_id: str, state: LinkState) -> None:
        """Keep the state, unless other new links have taken the last room since `get`."""
        with self._lock:
            if self._links.pop(link_id, None) or len(self._links) < self._max_links:
                self._links[link_id] = (self._clock.now_ns(), state)

    def share(self, other: "LinkTable") -> None:
        """Use `other`'s links from now on, in place of this table's. Each keeps its own limits."""
        self._links, self._lock = other._links, other._lock

    def _expire(self) -> None:
        oldest_ns = self._clock.now_ns() - self._ttl_ns
        while self._links and next(iter(self._links.values()))[0] < oldest_ns:
            self._links.popitem(last=False)
