"""Warm-started PINO iterations beside the caller, who never waits past its own deadline."""

import logging
import threading
from collections.abc import Callable

import numpy as np

from pino_core.io.model import Model
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import StepMatrices
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Clock, VirtualClock
from pino_core.support.errors import InputError
from pino_edge.pino.backends import fallback_order, host_thread
from pino_edge.pino.backends.base import describe
from pino_edge.pino.backends.host_thread import Cost, HostThread
from pino_edge.pino.probes import NUM_KEPT, PinoOutcome, PinoState, Probes

__all__ = ["PinoOutcome", "PinoRun", "PinoState", "WarmPino"]

VIRTUAL_ITERATION_NS = 500_000
VIRTUAL_PRIOR_NS = 2_000_000
"""What an iteration and the prior cost under a `VirtualClock`, whatever they really take."""

logger = logging.getLogger(__name__)


class PinoRun:
    """Iterations on one problem, waiting or under way. `WarmPino.start` makes one."""

    def __init__(
        self,
        owner: "WarmPino",
        problem: Problem,
        state: PinoState | None,
        deadline_ns: int,
        seed: int,
        max_iterations: int,
    ) -> None:
        self._owner, self._clock = owner, owner.clock
        self._problem, self._state, self._seed = problem, state, seed
        self._deadline_ns, self._max_iterations = deadline_ns, max_iterations
        self._virtual_ns = self._clock.now_ns()  # the run's own time, under a virtual clock
        self._outcome: PinoOutcome | None = None
        self._is_collected = False
        self._ended = threading.Event()

    def collect(self, deadline_ns: int) -> PinoOutcome:
        """End the run and return what it has done, after waiting for it until `deadline_ns`.

        Under a `VirtualClock` this waits for all the iterations that fit, which makes them
        reproducible, and advances the clock to the end of the last.
        """
        clock = self._clock
        if isinstance(clock, VirtualClock):
            self._ended.wait()
            clock.advance(max(min(self._virtual_ns, deadline_ns) - clock.now_ns(), 0))
        elif (wait_ns := deadline_ns - clock.now_ns()) > 0:
            self._ended.wait(None if deadline_ns >= NEVER_NS else wait_ns / 1e9)
        self._is_collected = True
        self._owner._withdraw(self)
        if self._outcome is not None:
            return self._outcome
        no_coders = np.empty((0, len(self._problem.pins)), np.uint8)
        return PinoOutcome(no_coders, np.empty(0), False, 0, self._state)

    def _perform(self, host: HostThread, matrices: StepMatrices) -> None:
        """On the host's thread."""
        problem, rng = self._problem, np.random.default_rng(self._seed)
        probes = Probes(host.backend, problem, matrices.numerator(problem), self._state, rng)
        is_virtual = isinstance(self._clock, VirtualClock)

        def attempt(
            work: Callable[[], None], cost: Cost, virtual_ns: int, spare_ns: float = 0
        ) -> bool:
            if self._is_collected or host.is_retired:
                return False
            if is_virtual:
                if self._virtual_ns + virtual_ns + spare_ns > self._deadline_ns:
                    return False
                self._virtual_ns += virtual_ns
            elif not cost.fits(self._deadline_ns - self._clock.now_ns() - spare_ns):
                return False
            cost.record(host.call(work, cost))
            self._outcome = probes.outcome()
            return True

        if probes.wants_prior:  # it must leave time for an iteration
            spare_ns = VIRTUAL_ITERATION_NS if is_virtual else 2 * host.iteration_cost.estimate_ns
            attempt(probes.consult_prior, host.prior_cost, VIRTUAL_PRIOR_NS, spare_ns)
        for _ in range(self._max_iterations):
            if not attempt(probes.iterate, host.iteration_cost, VIRTUAL_ITERATION_NS):
                break


class WarmPino:
    """Runs PINO on a checked back end, and moves to the next if that fails or stalls.

    It is thread-safe. Runs take turns on one host thread, in the order that they were started.

    Args:
        backend: one of `pino_edge.pino.backends.BACKENDS`. A named one that is unusable is an
            `InputError`; `auto` logs why it passes over each.
        use_prior: whether to load the bundle's prior, for new links and channels that jump.

    Attributes:
        backend_name: the back end in use. Empty while the next one loads, or if none is left.
    """

    def __init__(
        self,
        model: Model,
        *,
        backend: str = "auto",
        use_prior: bool = True,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self.clock = clock
        self.backend_name = ""
        self._model, self._use_prior, self._wanted = model, use_prior, backend
        self._matrices = StepMatrices(model.network)
        self._untried = list(fallback_order(backend))
        self._changed = threading.Condition(threading.Lock())
        self._waiting: dict[PinoRun, None] = {}  # in order
        self._current: PinoRun | None = None
        self._host: HostThread | None = None
        self._is_over = False
        self._supervisor = threading.Thread(target=self._supervise, name="pino-watch", daemon=True)
        self._load_next(timeout_s=None)
        self._supervisor.start()

    def fits(self, duration_ns: int) -> bool:
        """Whether one iteration fits in this time, by measured timings."""
        host = self._host
        if host is None:
            return False
        if isinstance(self.clock, VirtualClock):
            return duration_ns >= VIRTUAL_ITERATION_NS
        return host.iteration_cost.fits(duration_ns)

    def start(
        self,
        problem: Problem,
        state: PinoState | None,
        *,
        deadline_ns: int,
        rng: np.random.Generator,
        max_iterations: int | None = None,
    ) -> PinoRun:
        """Queue a run and return at once. With a deadline of `NEVER_NS`, `rng` alone decides it."""
        limit = NEVER_NS if max_iterations is None else max_iterations
        run = PinoRun(self, problem, state, deadline_ns, rng.bit_generator.random_raw(), limit)
        with self._changed:
            if self._is_over or limit == 0:
                run._ended.set()
            else:
                self._waiting[run] = None
                self._changed.notify_all()
        return run

    def feed_back(self, state: PinoState | None, problem: Problem, winner: Bits) -> PinoState:
        """The state from which the link's next run starts at `winner`, whatever found that."""
        if state is None:
            coders = winner[None].copy()
        elif state.coders[0].tobytes() == winner.tobytes():
            coders = state.coders
        else:
            coders = np.concatenate((winner[None], state.coders[: NUM_KEPT - 1]))
        return PinoState(problem.modes, coders, problem.modes)

    def close(self) -> None:
        """End every run and free the back end. Later runs end at once, with nothing."""
        self._shut()
        self._supervisor.join(host_thread.STALL_S)

    def _withdraw(self, run: PinoRun) -> None:
        with self._changed:
            self._waiting.pop(run, None)
        run._ended.set()

    def _serve(self, host: HostThread) -> None:
        """On the host's thread."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or host.is_retired or self._is_over)
                if host.is_retired or self._is_over:
                    return
                run = self._current = next(iter(self._waiting))
                del self._waiting[run]
            try:
                run._perform(host, self._matrices)
            finally:
                run._ended.set()

    def _load_next(self, timeout_s: float | None) -> None:
        """Take the first usable back end of those left."""
        while self._untried and not self._is_over:
            name = self._untried.pop(0)
            is_named = name == self._wanted
            host = HostThread(
                name, self._model, self._serve, use_prior=self._use_prior, is_named=is_named
            )
            if host.wait_until_ready(timeout_s):
                with self._changed:
                    self._host, self.backend_name = host, name
                level = logging.INFO if timeout_s is None else logging.WARNING
                logger.log(level, "PINO runs on %s (%s)", name, host.backend.device)
                return
            self._retire(host)
            assert host.error is not None
            cause = describe(host.error)
            if is_named:
                remedy = getattr(host.error, "remedy", "") or "`pino doctor` may tell more"
                raise InputError(f"the {name} back end is unusable: {cause}; {remedy}")
            logger.info("passed over the %s back end: %s", name, cause)
        if not self._is_over:
            logger.error("no back end is left, so PINO iterations will not run")
            self._shut()

    def _supervise(self) -> None:
        while (host := self._host) is not None:
            host.watch()
            self._retire(host)
            if self._is_over or host.error is None:
                return
            logger.error("gave up the %s back end: %s", host.name, describe(host.error))
            self._load_next(host_thread.LOAD_STALL_S)

    def _retire(self, host: HostThread) -> None:
        with self._changed:
            host.is_retired = True
            self._host = None
            if not self._is_over:
                self.backend_name = ""
            if self._current is not None:
                self._current._ended.set()
            self._changed.notify_all()

    def _shut(self) -> None:
        with self._changed:
            self._is_over = True
            for run in (*self._waiting, self._current):
                if run is not None:
                    run._is_collected = True
                    run._ended.set()
            self._waiting.clear()
            self._changed.notify_all()
