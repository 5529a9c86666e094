"""Warm-started PINO for an engine: each run goes to the back end that can serve it in time."""

import numpy as np

from pino_core.io.model import Model
from pino_core.physics.problem import Problem
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Cancellation, Clock, VirtualClock
from pino_edge.pino.backends.compiled import NumbaBackend
from pino_edge.pino.backends.loading import Cost
from pino_edge.pino.backends.roster import Roster
from pino_edge.pino.kernels.workshop import Workshop
from pino_edge.pino.runs import (
    SET_UP_MOVES,
    VIRTUAL_ITERATION_NS,
    Advice,
    HostedIterations,
    OwnIterations,
    Pace,
    PinoOutcome,
    Request,
    nothing_found,
)
from pino_edge.pino.state import PinoState

_NEVER_CANCELLED = Cancellation()


class WarmPino:
    """Runs PINO on checked back ends, and moves to another if one fails or stalls. Thread-safe.

    Callers run the compiled back end themselves, side by side. Any other has one thread and takes
    only single channels, so the compiled one also serves the runs that it cannot take in time.

    Args:
        backend: one of `pino_edge.pino.backends.BACKENDS`. A named one that is unusable is an
            `InputError`.
        use_prior: whether to load the bundle's prior, for new links and channels that jump.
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
        self.workshop = Workshop(model.network)
        self.roster = Roster(model, self.workshop, backend, use_prior=use_prior)
        self.pace = self._measure_pace()

    @property
    def backend_name(self) -> str:
        """The back end for single channels. Empty if none is in service."""
        leading = self.roster.leading
        return "" if leading is None else leading.backend.name

    def start(
        self,
        problem: Problem,
        state: PinoState | None,
        *,
        deadline_ns: int,
        rng: np.random.Generator,
        max_iterations: int | None = None,
        cancellation: Cancellation | None = None,
        host_ns: int = NEVER_NS,
        own_ns: int = NEVER_NS,
        floor_ns: int = 0,
    ) -> "PinoRun":
        """Begin a run and return at once. With a deadline of `NEVER_NS`, `rng` alone decides it.

        Args:
            host_ns: the longest that a back end's own thread may work on it.
            own_ns: the longest that the caller may iterate for.
            floor_ns: one iteration is made, however late, if it takes no longer than this.
        """
        if state is not None and len(state.modes) != len(problem.task.modes):
            state = None
        request = Request(
            problem,
            state,
            rng.bit_generator.random_raw() >> 2,
            deadline_ns,
            NEVER_NS if max_iterations is None else max_iterations,
            cancellation or _NEVER_CANCELLED,
        )
        return PinoRun(self, request, host_ns, own_ns, floor_ns)

    def close(self) -> None:
        """Free the back end that has a thread. Runs under way end with what they have."""
        self.roster.close()

    def _measure_pace(self) -> Pace:
        clock, compiled, workshop = self.clock, self.roster.compiled, self.workshop
        if isinstance(clock, VirtualClock):
            before_ns = clock.now_ns()
            clock.charge(SET_UP_MOVES)
            set_up_ns = clock.now_ns() - before_ns
            return Pace(set_up_ns / SET_UP_MOVES, set_up_ns)
        if compiled is None:
            return Pace(1.0, 0.0)
        assert isinstance(compiled.backend, NumbaBackend)
        pace = Pace(compiled.iteration_cost.estimate_ns / workshop.iteration_moves(), 0.0)
        request = Request(workshop.trial, None, 0, NEVER_NS, 0, _NEVER_CANCELLED)
        idle = OwnIterations(request, clock, compiled.backend, workshop, pace)
        return pace._replace(set_up_ns=Cost.measure(lambda: idle.run(NEVER_NS, None)).estimate_ns)


class PinoRun:
    """Iterations on one problem. `WarmPino.start` makes one, and `collect` ends it."""

    def __init__(
        self, pino: WarmPino, request: Request, host_ns: int, own_ns: int, floor_ns: int
    ) -> None:
        self._roster, self._clock, self._request = pino.roster, pino.clock, request
        self._own_ns, self._floor_ns = own_ns, floor_ns
        self._own: OwnIterations | None = None
        self._job: HostedIterations | Advice | None = None
        clock, compiled, host = pino.clock, pino.roster.compiled, pino.roster.host
        if request.max_iterations == 0:
            return
        if compiled is not None:
            assert isinstance(compiled.backend, NumbaBackend)
            self._own = OwnIterations(request, clock, compiled.backend, pino.workshop, pino.pace)
        if host is None:
            return
        until_ns = min(request.deadline_ns, clock.now_ns() + host_ns)
        if host is pino.roster.iterating_host and request.problem.is_one_channel:
            job = HostedIterations(request, clock, host, until_ns, pino.workshop)
            if job.fits(host.loaded.iteration_cost, VIRTUAL_ITERATION_NS) and job.submit():
                self._job = job
        elif self._own is not None:
            advice = Advice(request, clock, host, until_ns)
            if advice.wants_prior(2 * self._own.least_ns) and advice.submit():
                self._job = advice

    @property
    def is_hosted(self) -> bool:
        """Whether another thread is working on it, so that the caller may do something else."""
        return self._job is not None

    def collect(self, until_ns: int) -> PinoOutcome:
        """Do the caller's part, and end the run. Another thread is awaited only `until_ns`."""
        job, request = self._job, self._request
        if isinstance(job, HostedIterations):
            job.finish(until_ns)
            if job.outcome.iterations or not self._floor_ns:
                return job.outcome
            outcome = self._iterate(None)
            return outcome if outcome.iterations else job.outcome
        if job is None:
            return self._iterate(None)
        if not request.is_timed or isinstance(self._clock, VirtualClock):
            job.finish(until_ns)  # so that the answer does not depend on how the threads race
        outcome = self._iterate(job)
        job.finish(0)
        return outcome

    def _iterate(self, advice: Advice | None) -> PinoOutcome:
        own, request, now_ns = self._own, self._request, self._clock.now_ns()
        until_ns = min(request.deadline_ns, now_ns + self._own_ns)
        if own is not None and own.least_ns <= max(until_ns - now_ns, self._floor_ns):
            try:
                return own.run(until_ns, advice)
            except Exception as error:  # search still answers
                self._roster.give_up_compiled(error)
        return nothing_found(request)
