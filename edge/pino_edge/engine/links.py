"""What the engine remembers of each link: a bounded table whose entries expire."""

import threading
from collections import OrderedDict
from typing import NamedTuple

from pino_core.estimation.tracker import Estimate
from pino_core.search.workspace import Known
from pino_core.support.arrays import Complex
from pino_core.support.clock import Clock
from pino_core.support.errors import InputError

MAX_LINK_ID_BYTES = 256
DEFAULT_MAX_LINK_BYTES = 768 * 2**20


class LinkLimitError(RuntimeError):
    """An update was refused, because links that are still in use leave no room for it."""


class LinkState(NamedTuple):
    """Never changed, only replaced, so two callers on one link cannot leave a mixture.

    Attributes:
        known: what its next update begins with. A back end may still post to its mailbox.
        advised_modes: the channel's when the prior or a search last gave it a coder, if ever.
    """

    known: Known | None = None
    advised_modes: Complex | None = None
    estimate: Estimate | None = None


NEW_LINK = LinkState()


class _Entries:
    """The links, and the bytes that they hold.

    Attributes:
        by_id: each one's time of update, its bytes and its state, oldest first.
        oldest_ns: none was updated before this, so most updates need not look for expired ones.
    """

    def __init__(self, now_ns: int) -> None:
        self.by_id: OrderedDict[str, tuple[int, int, LinkState]] = OrderedDict()
        self.num_bytes, self.oldest_ns = 0, now_ns
        self.lock = threading.Lock()


_NO_ENTRY = (0, 0, NEW_LINK)


class LinkTable:
    """Links by name, bounded in number and in bytes. Thread-safe."""

    def __init__(
        self, max_links: int, ttl_s: float, clock: Clock, max_bytes: int = DEFAULT_MAX_LINK_BYTES
    ) -> None:
        self._max_links, self._max_bytes = max_links, max_bytes
        self._ttl_ns, self._clock = ttl_s * 1e9, clock
        self._entries = _Entries(clock.now_ns())

    def __len__(self) -> int:
        self._expire()
        return len(self._entries.by_id)

    def get(self, link_id: str) -> LinkState:
        """The link's state, or `NEW_LINK` if there is room for one."""
        entries = self._entries
        if self._clock.now_ns() - entries.oldest_ns > self._ttl_ns:
            self._expire()
        _, _, state = entries.by_id.get(link_id, _NO_ENTRY)
        if state is NEW_LINK:
            if len(link_id.encode(errors="replace")) > MAX_LINK_ID_BYTES:
                raise InputError(f"link_id is past the limit of {MAX_LINK_ID_BYTES} bytes")
            with entries.lock:  # another caller may just have made this very link
                if len(entries.by_id) >= self._max_links and link_id not in entries.by_id:
                    raise self._refusal(f"all {self._max_links} links are in use")
        return state

    def put(self, link_id: str, state: LinkState, size: int) -> None:
        """Keep a state of `size` bytes, unless new links have taken the last room since `get`.

        Raises `LinkLimitError` if the link would grow past the bytes that are left.
        """
        entries = self._entries
        with entries.lock:
            _, old_size, _ = old = entries.by_id.get(link_id, _NO_ENTRY)
            if old is _NO_ENTRY and len(entries.by_id) >= self._max_links:
                return
            others = entries.num_bytes - old_size
            if size > old_size and others + size > self._max_bytes:
                raise self._refusal(
                    f"the link needs {size:,} bytes, but other links hold {others:,} of the "
                    f"{self._max_bytes:,} that max_link_bytes (--max-link-bytes) allows"
                )
            entries.num_bytes = others + size
            entries.by_id[link_id] = self._clock.now_ns(), size, state
            entries.by_id.move_to_end(link_id)

    def share(self, other: "LinkTable") -> None:
        """Use `other`'s links from now on, in place of this table's. Each keeps its own limits."""
        self._entries = other._entries

    def _expire(self) -> None:
        entries = self._entries
        with entries.lock:
            now_ns = self._clock.now_ns()
            while entries.by_id:
                entries.oldest_ns, size, _ = next(iter(entries.by_id.values()))
                if now_ns - entries.oldest_ns <= self._ttl_ns:
                    return
                entries.by_id.popitem(last=False)
                entries.num_bytes -= size
            entries.oldest_ns = now_ns

    def _refusal(self, cause: str) -> LinkLimitError:
        return LinkLimitError(
            f"{cause}; one is forgotten after {self._ttl_ns / 1e9:g} s without an update"
        )
