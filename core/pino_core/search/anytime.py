"""Tabu search as a solver: it holds a coder from its first look-up, and then improves it."""

import numpy as np

from pino_core.channels.fading import rayleigh_channels
from pino_core.codebook.entries import Codebook
from pino_core.physics.problem import DEFAULT_BUDGET_MS, Problem, check_budget
from pino_core.physics.result import Result
from pino_core.physics.switched_network import Network
from pino_core.physics.task import count_solves, measure_each
from pino_core.search import tabu
from pino_core.search.helpers import Helpers
from pino_core.search.run import Limits, Run
from pino_core.search.sketches import Sketches, sketch_for
from pino_core.search.tableau import DOUBLE, SINGLE, flip, new_tableau, value
from pino_core.search.turns import Turns
from pino_core.search.walks import Walks
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Cancellation, Clock
from pino_core.support.slowdown import Slowdown

_MAX_FLOAT32_ERROR = 1e-3
_WIND_UP_NS = 6_000  # to build the result, beyond the last exact solve
# Finishing runs code that the search has pushed out of the processor's caches, so it takes longer
# than it measures. A share of the time is spared for that, and more for a scene's longer finish.
_SPARED_SHARE, _SCENE_SPARED_SHARE, _MOST_SPARED_NS = 0.015, 0.08, 400_000
_MODE_COST = 12  # to weigh one mode of one channel, where a move costs (Q + 8)²
_TIMED_SOLVES = 16
_NEVER_CANCELLED = Cancellation()


class Search:
    """A `Solver`, safe to call from several threads. Its kernels are ready once it is built.

    With `max_moves` and no budget, it is limited by work, and its answer depends on the random
    generator alone.

    Attributes:
        move_ns: the measured time of a move on one channel.
        solve_move_ns: the measured time of an exact solve, divided by its `solve_moves`.
        solve_slowdown: how much longer than that a whole scene's solve takes after a search. The
            caches are cold by then, and a good coder shorts more switches than the timed one.
        reserve_ns: the time that a run keeps back for finishing.
        precision: that of its tableaux, which is float32 if the network allows.
    """

    def __init__(
        self,
        network: Network,
        codebook: Codebook | None = None,
        *,
        max_moves: int | None = None,
        threads: int = 1,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self.network, self.codebook, self.clock = network, codebook, clock
        self.max_moves, self.threads = max_moves, threads
        self.schedule = tabu.schedule_for(network.num_switches)
        self.helpers = Helpers(threads - 1) if threads > 1 else None
        self.no_coders: Bits = np.empty((0, network.num_switches), np.uint8)
        self.move_ns, self.solve_move_ns, self.reserve_ns = 1.0, 0.0, 0
        self.solve_slowdown = Slowdown(2.5, 1.5, 4.0)
        self._moves_a_solve = tabu.solve_moves(network.num_switches)

        rng = np.random.default_rng(0)
        trial = Problem(network, rayleigh_channels(rng, 1, network.num_angles)[0])
        self.precision = SINGLE if _float32_error(trial, rng) < _MAX_FLOAT32_ERROR else DOUBLE
        move_ns, offer_ns, solve_ns = np.min([self._time(trial, rng) for _ in range(4)], axis=0)
        self.move_ns = max(float(move_ns), 1.0)
        self.solve_move_ns = float(solve_ns) / self.solve_moves(trial)
        self.reserve_ns = int(2 * offer_ns) + _WIND_UP_NS

    def _time(self, trial: Problem, rng: np.random.Generator) -> tuple[float, float, float]:
        """The time of a move, and of an exact solve with and without the call from Python."""
        run = self.begin(trial, rng, NEVER_NS, 400)
        run.look_up()
        coder = rng.permutation(np.arange(self.network.num_switches) % 2).astype(np.uint8)
        batch = np.tile(coder, (_TIMED_SOLVES, 1, 1))
        times_ns = [self.clock.now_ns()]
        measure_each(trial.task, batch)
        self.clock.charge(_TIMED_SOLVES * self.solve_moves(trial))
        times_ns.append(self.clock.now_ns())
        run.offer(coder, "default")
        times_ns.append(self.clock.now_ns())
        run.improve()
        solving_ns, offer_ns, moving_ns = np.diff([*times_ns, self.clock.now_ns()]).tolist()
        return moving_ns / run.num_moves, offer_ns, solving_ns / _TIMED_SOLVES

    def moves_within(self, limits: Limits) -> float:
        """The moves on one channel that limits allow from now on."""
        if not limits.is_timed:
            return limits.max_moves
        return min(limits.max_moves, (limits.deadline_ns - self.clock.now_ns()) / self.move_ns)

    def solve_moves(self, problem: Problem) -> float:
        """Roughly what one exact measure costs, in moves."""
        task, size = problem.task, len(problem.pins)
        num_solves = len(task.modes) if task.circuit is self.network.circuit else count_solves(task)
        return num_solves * self._moves_a_solve + task.modes.size * _MODE_COST / (size + 8) ** 2

    def stop_ns(self, problem: Problem, deadline_ns: int) -> int:
        """When work must stop, for the result to be ready by the deadline."""
        share = _SPARED_SHARE if problem.scene is None else _SCENE_SPARED_SHARE
        spared_ns = min(int(share * max(deadline_ns - self.clock.now_ns(), 0)), _MOST_SPARED_NS)
        return deadline_ns - self.reserve_ns - spared_ns

    def begin(
        self,
        problem: Problem,
        rng: np.random.Generator,
        deadline_ns: int,
        max_moves: int | None,
        cancellation: Cancellation | None = None,
    ) -> Run:
        """Start on a problem, to be finished by the deadline and within `max_moves`, if given."""
        limits = Limits(
            self.stop_ns(problem, deadline_ns),
            NEVER_NS if max_moves is None else max_moves,
            cancellation or _NEVER_CANCELLED,
        )
        if problem.scene is None:
            return Walks(self, problem, rng, limits)
        sketch = sketch_for(problem, self.moves_within(limits))
        if sketch is problem:
            return self.begin_whole(problem, rng, limits)
        return Sketches(self, problem, rng, limits, sketch)

    def begin_whole(
        self, problem: Problem, rng: np.random.Generator, limits: Limits, num_contenders: int = 0
    ) -> Run:
        """Start on a problem as it is, with no sketch."""
        if len(problem.coder_shape) > 1:
            return Turns(self, problem, rng, limits)
        return Walks(self, problem, rng, limits, num_contenders)

    def solve(
        self, problem: Problem, rng: np.random.Generator, budget_ms: float | None = None
    ) -> Result:
        started_ns = self.clock.now_ns()
        deadline_ns = NEVER_NS
        if budget_ms is not None or self.max_moves is None:
            budget_ms = DEFAULT_BUDGET_MS if budget_ms is None else budget_ms
            check_budget(budget_ms)
            deadline_ns = started_ns + int(budget_ms * 1e6)
        run = self.begin(problem, rng, deadline_ns, self.max_moves)
        run.look_up()
        run.improve()
        coder, measures, stage = run.best
        return problem.result(
            coder,
            measures,
            stage=stage,
            stopped_by=run.stopped_by,
            elapsed_ms=(self.clock.now_ns() - started_ns) / 1e6,
            num_moves=run.num_moves,
        )

    def close(self) -> None:
        if self.helpers is not None:
            self.helpers.close()


def _float32_error(problem: Problem, rng: np.random.Generator) -> float:
    """How far a float32 tableau's gain drifts on this network, relative to the usual gain."""
    tableau = new_tableau(problem.form(), SINGLE)
    coders, gains = [], []
    for switches in rng.integers(problem.network.num_switches, size=(8, 64)).tolist():
        for switch in switches:
            flip(tableau, switch)
        coders.append(tableau.coder.copy())
        gains.append(value(tableau))
    exact = problem.gains(coders) / problem.gain_scale
    return float(np.abs(gains - exact).mean() / (exact.mean() or 1.0))
