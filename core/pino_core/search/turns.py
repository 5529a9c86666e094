"""MIMO: the receiving antennas take turns, each choosing its coder with the others held.

With the others held, an antenna's share of the capacity is the rate of a one-antenna problem
(`Problem.turn`). Turns soon settle, but seldom at the best set of coders, so some antennas are then
cleared and chosen again.
"""

import time
from typing import TYPE_CHECKING

import numpy as np

from pino_core.physics.coder import apply_pins
from pino_core.physics.problem import Problem, Solver, check_budget
from pino_core.physics.result import Result
from pino_core.physics.task import mean_capacity, receive
from pino_core.search.run import Limits, Run
from pino_core.search.walks import Walks
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS

if TYPE_CHECKING:
    from pino_core.search.anytime import Search

_LEAST_RISE = 1 + 1e-6  # a smaller ratio of two scores is a tie
_MAX_ROUNDS = 16
_BUDGETED_ROUNDS = 2
_NUM_CLEARED = 2


class Turns(Run):
    """Tabu search for every antenna of a MIMO problem that tableaux hold whole."""

    def __init__(
        self, search: "Search", problem: Problem, rng: np.random.Generator, limits: Limits
    ) -> None:
        super().__init__(search, problem, rng, limits)
        self._coders = apply_pins(np.ones(problem.coder_shape, np.uint8), problem.pins)
        self._heard = np.zeros(problem.task.modes.shape[:3], np.complex128)
        count = len(self._coders)
        self._unset = list(range(count))  # antennas that count as absent, in their turns' order
        self._num_settled = self._next = 0
        self._solve_moves = search.solve_moves(problem)
        self._overhead_ns = 0  # of a turn with no moves
        # More work buys both more turns and longer ones.
        share = max(search.moves_within(limits), 0) / count
        pivots = len(problem.pins) * problem.num_frequencies
        self._turn_moves = 1 + int(share if count == 1 else 0.5 * (share * pivots) ** 0.5)

    def look_up(self) -> None:
        clock = self._search.clock
        started_ns = clock.now_ns()
        while self._unset:
            self._take_turn(self._unset[0], 0, 0)
        self._overhead_ns = (clock.now_ns() - started_ns) // len(self._coders)
        self.offer(self._coders, "default" if self._search.codebook is None else "codebook")

    def start_from(self, coders: Bits, stage: str) -> None:
        self.offer(coders[0], stage)

    def improve(self, until_ns: int = NEVER_NS, num_moves: int = NEVER_NS) -> None:
        search, limits, count = self._search, self._limits, len(self._coders)
        solve_ns = int(self._solve_moves * search.solve_move_ns)
        until_ns = min(until_ns, limits.deadline_ns) - 2 * solve_ns
        last_move = min(self.num_moves + num_moves, limits.max_moves)

        def may_go_on() -> bool:
            is_early = search.clock.now_ns() + self._overhead_ns < until_ns
            return is_early and self.num_moves < last_move and not limits.cancellation.is_cancelled

        if not may_go_on():
            return
        self._go_to_best()
        while may_go_on():
            if self._num_settled >= count:
                self._keep()
                self._go_to_best()
                self._unsettle()
                continue
            antenna = self._unset[0] if self._unset else self._next
            moves = min(self._turn_moves, last_move - self.num_moves)
            has_changed = self._take_turn(antenna, until_ns, moves)
            self._num_settled = 1 if has_changed else self._num_settled + 1
            self._next = (antenna + 1) % count
        self._keep()

    def _take_turn(self, antenna: int, until_ns: int, num_moves: int) -> bool:
        """Choose one antenna's coder, and say whether it changed."""
        limits = Limits(self._limits.deadline_ns, self._turn_moves, self._limits.cancellation)
        own = self._problem.turn_beside(self._heard, antenna)
        run = Walks(self._search, own, self._rng, limits)
        run.look_up()
        was_set, coder = antenna not in self._unset, self._coders[antenna]
        if was_set:
            run.start_from(coder[None], "previous")
        if num_moves:
            run.improve(until_ns, num_moves)
            self.num_moves += max(run.num_moves, 1)
        if was_set and run.best.coder.tobytes() == coder.tobytes():
            return False
        self._set(antenna, run.best.coder)
        return True

    def _unsettle(self) -> None:
        """Clear some antennas, and half the time give one of them a random coder to work around."""
        rng, count = self._rng, len(self._coders)
        self._unset = rng.permutation(count)[:_NUM_CLEARED].tolist()
        self._heard[self._unset] = 0
        self._num_settled = 0
        if count > 1 and rng.random() < 0.5:
            guess = rng.integers(0, 2, self._coders.shape[1], np.uint8)
            self._set(self._unset[0], apply_pins(guess, self._problem.pins))

    def _set(self, antenna: int, coder: Bits) -> None:
        self._search.clock.charge(self._solve_moves / len(self._coders))
        self._coders[antenna] = coder
        receive(self._problem.task, antenna, self._coders[antenna], self._heard[antenna])
        if antenna in self._unset:
            self._unset.remove(antenna)

    def _go_to_best(self) -> None:
        for antenna, coder in enumerate(self._best.coder):
            if antenna in self._unset or coder.tobytes() != self._coders[antenna].tobytes():
                self._set(antenna, coder)

    def _keep(self) -> None:
        task, least = self._problem.task, self._best.score * _LEAST_RISE
        if not task.noise_power or mean_capacity(task, self._heard)[0] > least:
            self.offer(self._coders, "search")


def solve_in_turns(
    solver: Solver, problem: Problem, rng: np.random.Generator, budget_ms: float | None = None
) -> Result:
    """MIMO by a one-antenna solver, round after round until no antenna's coder improves.

    A budget is shared out over two rounds, and further ones run if time is left.
    """
    started_ns, count = time.perf_counter_ns(), problem.coder_shape[0]
    if budget_ms is not None:
        check_budget(budget_ms)
    coders = np.ones(problem.coder_shape, np.uint8)
    num_moves = iterations = num_settled = 0
    stopped_by = "work"
    for turn in range(_MAX_ROUNDS * count):
        share_ms = None
        if budget_ms is not None:
            left_ms = budget_ms - (time.perf_counter_ns() - started_ns) / 1e6
            if left_ms <= 0 and turn >= count:
                stopped_by = "budget"
                break
            share_ms = max(min(left_ms, budget_ms / (_BUDGETED_ROUNDS * count)), 0)
        antenna = turn % count
        own = problem.turn(coders[:turn], antenna)
        found = solver.solve(own, rng, share_ms)
        num_moves += found.num_moves
        iterations += found.pino_iterations
        num_settled += 1
        old, new = own.scores([coders[antenna], found.coder])
        if turn < count or new > old * _LEAST_RISE:
            coders[antenna], num_settled = found.coder, 1
        if num_settled >= count:
            stopped_by = found.stopped_by
            break
    return problem.result(
        coders,
        stage=found.stage,
        stopped_by=stopped_by,
        elapsed_ms=(time.perf_counter_ns() - started_ns) / 1e6,
        num_moves=num_moves,
        pino_iterations=iterations,
        backend=found.backend,
    )
