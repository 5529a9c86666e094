"""One update's PINO iterations: on the caller's own thread, or on a back end's."""

import abc
import math
from typing import NamedTuple

import numpy as np

from pino_core.physics.coder import apply_pins
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import prior_input
from pino_core.support.arrays import Bits, Single
from pino_core.support.clock import NEVER_NS, Cancellation, Clock, VirtualClock
from pino_edge.pino.backends.compiled import NumbaBackend
from pino_edge.pino.backends.host_thread import HostThread, Job
from pino_edge.pino.backends.loading import Cost
from pino_edge.pino.kernels.loop import Limits
from pino_edge.pino.kernels.workshop import Workshop
from pino_edge.pino.probes import Probes, checked
from pino_edge.pino.state import PinoState, modes_of, trust, wants_advice

VIRTUAL_ITERATION_NS = 500_000
VIRTUAL_PRIOR_NS = 2_000_000
"""What calls on a back end's own thread cost under a `VirtualClock`, whatever they really take."""

SET_UP_MOVES = 150
"""What a virtual clock is charged for starting and ending a run on one channel."""

_SCENE_SET_UPS = 2  # a sketch, or a MIMO antenna's turn, costs about as much again
_FREQUENCY_SCALE, _MOST_FREQUENCIES = 0.15, 9  # of a sketch, by `_portion`
_ROUND_SCALE, _MOST_ROUNDS = 0.25, 16  # of turns in MIMO, likewise
_TURN_TRUST = 0.5  # in an antenna's own coder, after the first round
_ROWS_A_FREQUENCY = 16  # tones share a frequency up to about this many rows
_PRIOR_POLLS = 8  # within the prior's usual time


class Request(NamedTuple):
    """What to run, and when to stop.

    Attributes:
        state: the link's, for the same number of receiving antennas.
    """

    problem: Problem
    state: PinoState | None
    seed: int
    deadline_ns: int
    max_iterations: int
    cancellation: Cancellation

    @property
    def is_timed(self) -> bool:
        return self.deadline_ns < NEVER_NS // 2


class PinoOutcome(NamedTuple):
    """What a run found.

    Attributes:
        coders: (n, *coder_shape) with n from 0 to 4, best first by the kernels' own scores, which
            only guide. They keep the pins.
        from_prior: whether the best is the prior's own coder.
        backend: the one that iterated; empty if none did.
        state: for the link's next run.
    """

    coders: Bits
    from_prior: bool
    iterations: int
    backend: str
    state: PinoState | None


class Pace(NamedTuple):
    """The compiled back end's measured speed.

    Attributes:
        move_ns: an iteration's time, divided by `Workshop.iteration_moves`.
        set_up_ns: the time to start and end a run on one channel.
    """

    move_ns: float
    set_up_ns: float


def nothing_found(request: Request) -> PinoOutcome:
    coders = np.empty((0, *request.problem.coder_shape), np.uint8)
    return PinoOutcome(coders, False, 0, "", request.state)


def _outcome(request: Request, probes: Probes, backend: str) -> PinoOutcome:
    """Of a run on one receiving antenna."""
    problem, state, coders = request.problem, request.state, probes.best()
    if not len(coders):
        return nothing_found(request)
    modes = modes_of(problem)
    advised_modes = modes if probes.prior_coder else state and state.advised_modes
    return PinoOutcome(
        coders.reshape(-1, *problem.coder_shape),
        coders[0].tobytes() == probes.prior_coder,
        probes.iterations,
        backend if probes.iterations else "",
        PinoState(modes, coders[:, None], advised_modes),
    )


def _new_probes(request: Request, workshop: Workshop, problem: Problem) -> Probes:
    """For one receiving antenna, whose `problem` may be a sketch of the request's."""
    state = request.state
    if state is None:
        return Probes(workshop, problem, workshop.no_coders, 0.0, request.seed)
    trusted = trust(state, modes_of(request.problem))
    return Probes(workshop, problem, state.coders[:, 0].copy(), trusted, request.seed)


class HostedJob(Job, abc.ABC):
    """A job that keeps its own time under a virtual clock, since it runs beside its caller."""

    def __init__(self, request: Request, clock: Clock, host: HostThread, until_ns: int) -> None:
        super().__init__()
        self._request, self._clock, self._host, self._until_ns = request, clock, host, until_ns
        self._virtual_ns = clock.now_ns()

    def submit(self) -> bool:
        """A timed request does not wait behind others."""
        return self._host.submit(self, may_queue=not self._request.is_timed)

    def finish(self, until_ns: int) -> None:
        """Wait for the job until then, and end it.

        Under a `VirtualClock` this waits for all the calls that fit, which makes them
        reproducible, and advances the clock to the end of the last.
        """
        clock = self._clock
        if isinstance(clock, VirtualClock):
            self.ended.wait()
            clock.advance(max(min(self._virtual_ns, until_ns) - clock.now_ns(), 0))
        elif (wait_ns := until_ns - clock.now_ns()) > 0:
            self.ended.wait(None if until_ns > NEVER_NS // 2 else wait_ns / 1e9)
        self._host.withdraw(self)

    def fits(self, cost: Cost, virtual_ns: int, spare_ns: float = 0) -> bool:
        if isinstance(self._clock, VirtualClock):
            return self._virtual_ns + virtual_ns + spare_ns <= self._until_ns
        return cost.fits(self._until_ns - self._clock.now_ns() - spare_ns)

    def wants_prior(self, spare_ns: float) -> bool:
        """Whether there is a prior worth asking, and it leaves `spare_ns` for an iteration."""
        cost, request = self._host.loaded.prior_cost, self._request
        if cost is None or not wants_advice(request.state, modes_of(request.problem)):
            return False
        return self.fits(cost, VIRTUAL_PRIOR_NS, spare_ns)

    def _is_over(self) -> bool:
        return self.ended.is_set() or self._request.cancellation.is_cancelled

    def _ask_prior(self, host: HostThread) -> Single:
        backend, _, _, cost = host.loaded
        assert cost is not None
        channel = prior_input(self._request.problem.channel)
        self._virtual_ns += VIRTUAL_PRIOR_NS
        return checked(host.call(lambda: backend.prior(channel), cost))


class Advice(HostedJob):
    """The prior alone, for a run that iterates elsewhere."""

    logits: Single | None = None

    def perform(self, host: HostThread) -> None:
        if not self._is_over():
            self.logits = self._ask_prior(host)

    @property
    def poll_ns(self) -> int:
        cost = self._host.loaded.prior_cost
        assert cost is not None
        return int(cost.estimate_ns / _PRIOR_POLLS)


class HostedIterations(HostedJob):
    """The prior and iterations of a single channel, all on a back end's own thread."""

    def __init__(
        self, request: Request, clock: Clock, host: HostThread, until_ns: int, workshop: Workshop
    ) -> None:
        super().__init__(request, clock, host, until_ns)
        self._workshop = workshop
        self.outcome = nothing_found(request)

    def perform(self, host: HostThread) -> None:
        request, (backend, _, cost, _) = self._request, host.loaded
        is_virtual = isinstance(self._clock, VirtualClock)
        with _new_probes(request, self._workshop, request.problem.sketch(1, 1)) as probes:
            spare_ns = VIRTUAL_ITERATION_NS if is_virtual else 2 * cost.estimate_ns
            if not self._is_over() and self.wants_prior(spare_ns):
                probes.advise(self._ask_prior(host))
                self.outcome = _outcome(request, probes, backend.name)
            for _ in range(request.max_iterations):
                if self._is_over() or not self.fits(cost, VIRTUAL_ITERATION_NS):
                    break
                self._virtual_ns += VIRTUAL_ITERATION_NS
                host.call(lambda: probes.iterate_on(backend), cost)
                self.outcome = _outcome(request, probes, backend.name)


class OwnIterations:
    """Iterations of any problem on the compiled back end, run by the caller."""

    def __init__(
        self, request: Request, clock: Clock, backend: NumbaBackend, workshop: Workshop, pace: Pace
    ) -> None:
        self._request, self._clock, self._backend = request, clock, backend
        self._workshop, self._pace = workshop, pace

    @property
    def least_ns(self) -> float:
        """The time of the shortest run, which has one iteration."""
        problem = self._request.problem
        _, count, rows, _ = problem.task.modes.shape
        moves = self._workshop.iteration_moves(1, min(count, _tones_a_frequency(rows)), rows)
        return self._set_ups() * self._pace.set_up_ns + moves * self._pace.move_ns

    def run(self, until_ns: int, advice: Advice | None) -> PinoOutcome:
        """Make one iteration however late it is, and more until then.

        While the prior's `advice` is awaited, the probes iterate without it.
        """
        request, problem = self._request, self._request.problem
        self._clock.charge(self._set_ups() * SET_UP_MOVES)
        if problem.scene is not None:
            count = min(self._portion(until_ns, 1, _FREQUENCY_SCALE), _MOST_FREQUENCIES)
            problem = problem.sketch(count, count * _tones_a_frequency(problem.task.modes.shape[2]))
            if len(problem.task.modes) > 1:
                return self._take_turns(problem, until_ns)
        with _new_probes(request, self._workshop, problem) as probes:
            while advice is not None and not advice.ended.is_set():
                made = probes.iterations
                poll_ns = self._clock.now_ns() + max(advice.poll_ns, int(2 * self.least_ns))
                self._iterate(probes, request.max_iterations, min(poll_ns, until_ns))
                if probes.iterations == made:
                    break
            if advice is not None and advice.logits is not None:
                probes.advise(advice.logits)
            self._iterate(probes, request.max_iterations, until_ns)
            return _outcome(request, probes, self._backend.name)

    def _take_turns(self, problem: Problem, until_ns: int) -> PinoOutcome:
        """MIMO: each antenna iterates on what it adds to the capacity, with the others held.

        With nothing remembered, the antennas that have not yet had a turn count as absent.
        """
        request, clock, workshop = self._request, self._clock, self._workshop
        state, modes = request.state, modes_of(request.problem)
        count, num_tones = problem.task.modes.shape[:2]
        coders = np.ones(problem.coder_shape, np.uint8) if state is None else state.coders[0]
        coders = apply_pins(coders, problem.pins)
        num_set, first, trusted = 0, 0, 0.0
        if state is not None:
            num_set, first, trusted = count, request.seed % count, trust(state, modes)
        num_frequencies = len(set(problem.task.frequency_hz.tolist()))
        rounds = min(self._portion(until_ns, num_frequencies, _ROUND_SCALE), _MOST_ROUNDS)
        iterations, num_turns = 0, min(rounds * count, request.max_iterations)
        for turn in range(num_turns):
            now_ns, turns_left = clock.now_ns(), num_turns - turn
            if turn:
                if now_ns + self.least_ns > until_ns or request.cancellation.is_cancelled:
                    break
                clock.charge(_SCENE_SET_UPS * SET_UP_MOVES)
            antenna = (first + turn) % count
            own = problem.turn(coders[:num_set], antenna).sketch(num_tones, num_tones)
            held, near = coders[antenna, None], trusted if turn < count else _TURN_TRUST
            with Probes(workshop, own, held, near, request.seed + turn) as probes:
                most = (request.max_iterations - iterations) // turns_left
                self._iterate(probes, most, now_ns + (until_ns - now_ns) // turns_left)
                coders[antenna], iterations = probes.best()[0], iterations + probes.iterations
            num_set = max(num_set, antenna + 1)
        backend = self._backend.name if iterations else ""
        found = coders[None]
        return PinoOutcome(found, False, iterations, backend, PinoState(modes, found, None))

    def _iterate(self, probes: Probes, most: int, until_ns: int) -> None:
        num_frequencies, num_tones, rows, _ = probes.matrices.desired.shape
        rows += probes.matrices.interference.shape[2]
        moves = self._workshop.iteration_moves(num_frequencies, num_frequencies * num_tones, rows)
        limits = Limits(1, most, until_ns, int(moves * self._pace.move_ns), moves)
        self._backend.iterate(probes, limits, self._clock, self._request.cancellation)

    def _set_ups(self) -> int:
        problem = self._request.problem
        return 1 if problem.scene is None else _SCENE_SET_UPS + (len(problem.task.modes) > 1)

    def _portion(self, until_ns: int, num_frequencies: int, scale: float) -> int:
        """A count that grows as the root of the iterations that each antenna can have."""
        request = self._request
        each_ns = num_frequencies * self._workshop.iteration_moves() * self._pace.move_ns
        allowed = min((until_ns - self._clock.now_ns()) / each_ns, request.max_iterations)
        return max(round(scale * math.sqrt(max(allowed, 0) / len(request.problem.task.modes))), 1)


def _tones_a_frequency(rows: int) -> int:
    return max(_ROWS_A_FREQUENCY // (rows + 1), 1)
