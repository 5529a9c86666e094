"""Which back ends are in service: choosing them at the start, and replacing one that fails."""

import functools
import logging
import threading

from pino_core.io.bundle import PRIOR_GRAPH, PRIOR_WEIGHTS
from pino_core.io.model import Model
from pino_core.support.errors import InputError
from pino_edge.pino.backends import fallback_order, gpu, host_thread
from pino_edge.pino.backends.base import describe
from pino_edge.pino.backends.host_thread import HostThread
from pino_edge.pino.backends.loading import Loaded, load_backend
from pino_edge.pino.kernels.workshop import Workshop

COMPILED, CPU_GRAPHS = "numba", "onnxruntime"

UNBEATEN_NS = 200_000
"""A compiled iteration this quick is taken without timing ONNX Runtime, which spares loading it.

The exported step's hundreds of operators take longer than this merely to be called."""

logger = logging.getLogger(__name__)


class Roster:
    """The compiled back end, which callers run themselves, and at most one other, on its thread.

    The other iterates if it is a GPU's, was named, or measured faster. Otherwise it is there only
    for the prior. Thread-safe.

    Args:
        wanted: one of `BACKENDS`. A named one that is unusable is an `InputError`.

    Attributes:
        compiled, host: each is None if there is none in service.
    """

    def __init__(self, model: Model, workshop: Workshop, wanted: str, *, use_prior: bool) -> None:
        self._model, self._workshop, self._wanted = model, workshop, wanted
        self._untried = [name for name in fallback_order(wanted) if name != COMPILED]
        self._untried = self._untried or [CPU_GRAPHS]
        self._use_prior, self._has_gpu = use_prior, gpu.has_gpu()
        self._lock = threading.Lock()
        self._is_closed = self._host_is_better = False
        self._watcher: threading.Thread | None = None
        self._notes: list[tuple[int, str]] = []
        self.host: HostThread | None = None
        self.compiled: Loaded | None = None
        try:
            self.compiled = load_backend(COMPILED, model, workshop, use_prior=False, is_named=True)
        except Exception as error:
            self._pass_over(COMPILED, error)
        self._load_host(timeout_s=None)
        if self.host is not None:
            self._watch_in_background()

    @property
    def iterating_host(self) -> HostThread | None:
        """The host, if single channels are iterated there."""
        return self.host if self._host_is_better or self.compiled is None else None

    @property
    def leading(self) -> Loaded | None:
        """The back end that iterates on single channels."""
        host = self.iterating_host
        return self.compiled if host is None else host.loaded

    @property
    def is_cpu_fallback(self) -> bool:
        """Whether this machine has a GPU that PINO does not use."""
        leading = self.leading
        return self._has_gpu and (leading is None or leading.backend.device == "CPU")

    def log(self, level: int = logging.INFO) -> None:
        """Log what has been passed over since the last call, and what is in service."""
        notes, self._notes = self._notes, []
        for note_level, note in notes:
            logger.log(note_level, "%s", note)
        leading, host, bundle = self.leading, self.host, self._model.bundle
        if leading is None:
            logger.error("no back end is left, so PINO iterations will not run")
            return
        logger.log(level, "PINO runs on %s (%s)", leading.backend.name, leading.backend.device)
        if host is not None and host.loaded.backend.has_prior:
            logger.log(level, "the prior runs on %s", host.name)
        elif self._use_prior and bundle is not None and bundle.has(PRIOR_WEIGHTS):
            remedy = "`pino doctor`" if bundle.has(PRIOR_GRAPH) else f"`pino export {bundle.path}`"
            logger.warning("the bundle's prior will not run; run %s", remedy)
        if self.is_cpu_fallback:
            why = "`pino doctor` says why"
            if self._wanted in (COMPILED, CPU_GRAPHS):
                why = f"the {self._wanted} back end was asked for"
            logger.warning("PINO runs on the CPU although this machine has a GPU; %s", why)

    def give_up_compiled(self, error: Exception) -> None:
        """Take the compiled back end out of service, and load another if one is left."""
        with self._lock:
            if self.compiled is None or self._is_closed:
                return
            self.compiled = None
            logger.error("gave up the %s back end: %s", COMPILED, describe(error))
            self._watch_in_background()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self.host is not None:
                self.host.retire()
        if self._watcher is not None:
            self._watcher.join(host_thread.STALL_S)

    def _watch_in_background(self) -> None:
        self._watcher = threading.Thread(
            target=self._watch, args=(self._watcher,), name="pino-watch", daemon=True
        )
        self._watcher.start()

    def _watch(self, earlier: threading.Thread | None) -> None:
        if earlier is not None:
            earlier.join()
        while not self._is_closed:
            if self.host is None:
                self._load_host(host_thread.LOAD_STALL_S)
                self.log(logging.WARNING)
            if (host := self.host) is None:
                return
            host.watch()
            if host.error is not None and not self._is_closed:
                logger.error("gave up the %s back end: %s", host.name, describe(host.error))
                self.host = None
            host.retire()

    def _load_host(self, timeout_s: float | None) -> None:
        """Take the first usable back end of those left, if it has anything to offer."""
        while self._untried and not self._is_closed:
            name = self._untried[0]
            must_win = name == CPU_GRAPHS and name != self._wanted and self.compiled is not None
            if must_win and not (self._has_prior_graph() or self._is_faster(UNBEATEN_NS)):
                return
            del self._untried[0]
            load = functools.partial(load_backend, name, self._model, self._workshop)
            options = {"use_prior": self._use_prior, "is_named": name == self._wanted}
            host = HostThread(name, functools.partial(load, **options))
            if not host.wait_until_ready(timeout_s):
                host.retire()
                assert host.error is not None
                self._pass_over(name, host.error)
                continue
            is_better = not must_win or self._is_faster(host.loaded.iteration_cost.estimate_ns)
            with self._lock:
                if (is_better or host.loaded.backend.has_prior) and not self._is_closed:
                    self._host_is_better, self.host = is_better, host
                    return
            host.retire()
            self._notes.append((logging.INFO, f"passed over the {name} back end: it is slower"))
            self._untried.append(name)  # in case the compiled one fails
            return

    def _has_prior_graph(self) -> bool:
        bundle = self._model.bundle
        return self._use_prior and bundle is not None and bundle.has(PRIOR_GRAPH)

    def _is_faster(self, iteration_ns: float) -> bool:
        """Whether an iteration of this length should replace the compiled one."""
        compiled = self.compiled
        return compiled is None or (
            self._wanted != COMPILED and iteration_ns < compiled.iteration_cost.estimate_ns
        )

    def _pass_over(self, name: str, error: Exception) -> None:
        cause = describe(error)
        if name == self._wanted:
            remedy = getattr(error, "remedy", "") or "`pino doctor` may tell more"
            raise InputError(f"the {name} back end is unusable: {cause}; {remedy}")
        self._notes.append((logging.INFO, f"passed over the {name} back end: {cause}"))
