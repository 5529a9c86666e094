"""The thread that owns a back end, and what its calls have been measured to cost."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable

import numpy as np

from pino_core.io.model import Model
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import StepMatrices, check_channel
from pino_edge.pino.backends import open_backend
from pino_edge.pino.backends.base import Backend, BackendError
from pino_edge.pino.backends.parity import check_parity
from pino_edge.pino.probes import Probes

TICK_S = 0.25
STALL_S = 2.0
"""A call has stalled once it has taken this long, plus `_STALL_FACTOR` times the usual."""
LOAD_STALL_S = 120.0
"""The same for loading a back end while serving. At the start there is no limit."""

_STALL_FACTOR = 30
_WARM_UP_CALLS = 12
_WARM_UP_NS = 300_000_000

logger = logging.getLogger(__name__)


class Cost:
    """The time that a call takes, such that a slow spell cannot rule the call out for good.

    One slow call barely raises the estimate. Each refusal lowers it towards the least CPU time
    seen in the warm-up, which other processes do not lengthen, until the call is timed again.
    """

    def __init__(self, estimate_ns: float, floor_ns: float) -> None:
        self.estimate_ns = estimate_ns
        self._floor_ns = min(floor_ns, estimate_ns)

    @classmethod
    def measure(cls, call: Callable[[], None]) -> "Cost":
        wall: list[int] = []
        cpu: list[int] = []
        while len(wall) < 2 or (len(wall) < _WARM_UP_CALLS and sum(wall) < _WARM_UP_NS):
            started_ns, started_cpu_ns = time.perf_counter_ns(), time.thread_time_ns()
            call()
            wall.append(time.perf_counter_ns() - started_ns)
            cpu.append(time.thread_time_ns() - started_cpu_ns)
        return cls(min(wall), min(cpu))

    def fits(self, duration_ns: float) -> bool:
        if duration_ns >= self.estimate_ns:
            return True
        if duration_ns >= self._floor_ns:
            self.estimate_ns *= 0.98
        return False

    def record(self, duration_ns: int) -> None:
        self.estimate_ns += 0.125 * (min(duration_ns, 2 * self.estimate_ns) - self.estimate_ns)


class HostThread:
    """Loads, checks and warms up one back end on a new thread, and then calls `serve` there.

    Attributes:
        error: why the back end was given up, if it was.
        is_retired: once set, `serve` must return. A stalled thread is left behind.
    """

    backend: Backend
    parity_error: float
    iteration_cost: Cost
    prior_cost: Cost

    def __init__(
        self,
        name: str,
        model: Model,
        serve: Callable[["HostThread"], None],
        *,
        use_prior: bool,
        is_named: bool,
    ) -> None:
        self.name = name
        self.error: Exception | None = None
        self.is_ready = self.is_retired = False
        self._call: tuple[Cost] | None = None  # a new tuple for each call in progress
        self._loaded = threading.Event()
        self._thread = threading.Thread(
            target=self._work,
            args=(model, serve, use_prior, is_named),
            name=f"pino-{name}",
            daemon=True,
        )
        self._thread.start()

    def call(self, work: Callable[[], None], cost: Cost) -> int:
        """On the host's thread: do `work` under watch, and return how long it took in ns."""
        self._call = (cost,)
        started_ns = time.perf_counter_ns()
        work()
        self._call = None
        return time.perf_counter_ns() - started_ns

    def wait_until_ready(self, timeout_s: float | None = None) -> bool:
        if not self._loaded.wait(timeout_s):
            self.error = BackendError(f"it did not load within {timeout_s:g} s")
        return self.is_ready

    def watch(self) -> None:
        """Return when the thread ends or stalls.

        Ticks are counted rather than time read, so a pause of the whole process is no stall.
        """
        seen, waited_s = None, 0.0
        while self._thread.is_alive() and self.error is None:
            self._thread.join(TICK_S)
            call = self._call
            waited_s = waited_s + TICK_S if call is seen else 0.0
            seen = call
            if call and waited_s >= STALL_S + _STALL_FACTOR * call[0].estimate_ns / 1e9:
                self.error = BackendError(f"a call has not returned after {waited_s:g} s")

    def _work(
        self, model: Model, serve: Callable[["HostThread"], None], use_prior: bool, is_named: bool
    ) -> None:
        with contextlib.ExitStack() as stack:
            stack.enter_context(contextlib.suppress(Exception))  # a failed one may not close
            try:
                self.backend = open_backend(
                    self.name, model, use_prior=use_prior, is_named=is_named
                )
                stack.callback(self.backend.close)
                self.parity_error = check_parity(self.backend, model)
                self._warm_up(model)
                self.is_ready = True
                self._loaded.set()
                serve(self)
            except Exception as error:  # GPU libraries raise anything
                logger.debug("the %s back end failed", self.name, exc_info=True)
                self.error = self.error or error
            finally:
                self._loaded.set()

    def _warm_up(self, model: Model) -> None:
        problem = Problem(model.network, check_channel(model.network.num_angles))
        numerator = StepMatrices(model.network).numerator(problem)
        probes = Probes(self.backend, problem, numerator, None, np.random.default_rng(0))
        if self.backend.has_prior:
            self.prior_cost = Cost.measure(probes.consult_prior)
        self.iteration_cost = Cost.measure(probes.iterate)
