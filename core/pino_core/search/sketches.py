"""A run on a scene too large for one tableau: search a sketch of it, then solve its best."""

from typing import TYPE_CHECKING

import numpy as np

from pino_core.physics.problem import Problem
from pino_core.search.run import Best, Limits, Run
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS

if TYPE_CHECKING:
    from pino_core.search.anytime import Search

_MAX_FREQUENCIES, _MAX_TONES = 64, 256
_NUM_CONTENDERS = 16
_SOLVING_SHARE = 0.1  # of the work allowed, for solving contenders on the whole scene


def sketch_for(problem: Problem, num_moves: float) -> Problem:
    """The sketch that makes the most of so many moves, which may be the problem itself.

    More work buys a finer one, and nulls need more frequencies than gain does. The sizes are tuned
    on random scenes of the built-in antenna, where the optimum is broad.
    """
    task = problem.task
    num_antennas, num_subcarriers, num_rows, _ = task.modes.shape
    effort = max(num_moves / (len(problem.pins) * num_antennas**2), 1)
    num_frequencies = max(round(0.5 * effort ** (1 / 3)), 1)
    if num_rows > task.num_desired:
        num_frequencies = round(1.5 * effort**0.22)
        if num_subcarriers <= 2 * num_frequencies:
            num_frequencies = num_subcarriers
    num_tones = round(max(17, 1.2 * effort**0.5) / max(num_rows / 2, 1) ** 0.5)
    return problem.sketch(
        min(num_frequencies, _MAX_FREQUENCIES), min(max(num_tones, num_frequencies), _MAX_TONES)
    )


class Sketches(Run):
    """Searches `sketch`, and keeps time back to solve its best peaks on every subcarrier."""

    def __init__(
        self,
        search: "Search",
        problem: Problem,
        rng: np.random.Generator,
        limits: Limits,
        sketch: Problem,
    ) -> None:
        super().__init__(search, problem, rng, limits)
        self._solved: set[bytes] = set()
        solve_moves = search.solve_moves(problem)
        num_moves = search.moves_within(limits)
        wanted = _SOLVING_SHARE * num_moves / solve_moves
        self._num_solved = min(max(int(wanted), 1), _NUM_CONTENDERS)
        self._usual_ns = usual_ns = max(solve_moves * search.solve_move_ns, 1)
        spare_ns = max(num_moves * search.move_ns - usual_ns, 0)  # search keeps half of this
        self._solve_ns = int(min(search.solve_slowdown.ratio * usual_ns, usual_ns + spare_ns / 2))
        solving_ns = int(self._solve_ns + (self._num_solved - 1) * usual_ns)
        sooner = limits._replace(deadline_ns=limits.deadline_ns - solving_ns)
        self._inner = search.begin_whole(sketch, rng, sooner, self._num_solved + 1)

    @property
    def best(self) -> Best:
        inner = self._inner.best
        if inner.stage:
            self.offer(inner.coder, inner.stage)
        return self._best

    def offer(self, coder: Bits, stage: str) -> None:
        if coder.tobytes() not in self._solved:
            self._solved.add(coder.tobytes())
            super().offer(coder, stage)

    def look_up(self) -> None:
        self._inner.look_up()

    def start_from(self, coders: Bits, stage: str) -> None:
        self._inner.start_from(coders, stage)

    def improve(self, until_ns: int = NEVER_NS, num_moves: int = NEVER_NS) -> None:
        inner, limits = self._inner, self._limits
        is_last = until_ns >= limits.deadline_ns and num_moves >= limits.max_moves - self.num_moves
        inner.improve(until_ns, num_moves)
        self.num_moves = inner.num_moves
        if is_last:
            first, *others = inner.contenders()
            now_ns = self._search.clock.now_ns
            started_ns, is_new = now_ns(), first.tobytes() not in self._solved
            self.offer(first, inner.best.stage)
            if is_new and limits.is_timed:
                self._search.solve_slowdown.note((now_ns() - started_ns) / self._usual_ns)
            for coder in others:
                is_late = now_ns() + self._solve_ns > limits.deadline_ns
                if is_late or limits.cancellation.is_cancelled:
                    break
                self.offer(coder, "search")
