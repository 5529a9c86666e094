"""A run on a scene too large for one tableau: search sketches of it, then solve their best."""

from typing import TYPE_CHECKING

import numpy as np

from pino_core.physics.problem import Problem
from pino_core.search.run import Best, Limits, Run
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS

if TYPE_CHECKING:
    from pino_core.search.anytime import Search

_NUM_CONTENDERS = 16
_SOLVING_SHARE = 0.1  # of the work allowed, for solving contenders on the whole scene
_FINE_SHARE = 0.3  # of the rest, for the fine sketch
_FINE_STARTS = 4
_SOLVE_MARGIN = 1.25


class Sketches(Run):
    """Most of the time goes to a coarse sketch, and the rest to a fine one from its best peaks."""

    def __init__(
        self,
        search: "Search",
        problem: Problem,
        rng: np.random.Generator,
        limits: Limits,
        coarse: Problem,
        fine_size: tuple[int, int] | None,
    ) -> None:
        super().__init__(search, problem, rng, limits)
        self._fine_size = fine_size
        self._solved: set[bytes] = set()
        now_ns, solve_moves = search.clock.now_ns(), search.solve_moves(problem)
        wanted = _SOLVING_SHARE * self._moves_left(now_ns) / solve_moves
        self._num_solved = min(max(int(wanted), 1), _NUM_CONTENDERS)
        self._solve_ns = int(solve_moves * search.solve_move_ns)
        solving_ns = int((self._num_solved - 1 + _SOLVE_MARGIN) * self._solve_ns)
        self._fine_limits = limits._replace(deadline_ns=limits.deadline_ns - solving_ns)
        share = 1.0 if fine_size is None else 1 - _FINE_SHARE
        coarse_limits = Limits(
            self._fine_limits.deadline_ns, int(share * limits.max_moves), limits.cancellation
        )
        if limits.deadline_ns < NEVER_NS // 2:
            coarse_ns = now_ns + int(share * (coarse_limits.deadline_ns - now_ns))
            coarse_limits = coarse_limits._replace(deadline_ns=coarse_ns)
        self._inner = search.begin_whole(coarse, rng, coarse_limits, _NUM_CONTENDERS)
        self._is_finished = False

    @property
    def best(self) -> Best:
        inner = self._inner.best
        if inner.stage:
            self.offer(inner.coder, inner.stage)
        return self._best

    @property
    def stopped_by(self) -> str:
        return "work" if self._limits.deadline_ns > NEVER_NS // 2 else "budget"

    def offer(self, coder: Bits, stage: str) -> None:
        if coder.tobytes() not in self._solved:
            self._solved.add(coder.tobytes())
            super().offer(coder, stage)

    def look_up(self) -> None:
        self._inner.look_up()

    def start_from(self, coders: Bits, stage: str) -> None:
        self._inner.start_from(coders, stage)

    def improve(self, until_ns: int = NEVER_NS, num_moves: int = NEVER_NS) -> None:
        search, inner, limits = self._search, self._inner, self._limits
        if self._is_finished:
            return
        is_last = until_ns >= limits.deadline_ns and num_moves >= limits.max_moves - self.num_moves
        inner.improve(until_ns, num_moves)
        self.num_moves = inner.num_moves
        if not is_last:
            return
        self._is_finished = True
        if self._fine_size is not None and self._has_time(self._fine_limits.deadline_ns):
            fine_limits = self._fine_limits._replace(max_moves=limits.max_moves - self.num_moves)
            fine = self._problem.sketch(*self._fine_size)
            self._inner = search.begin_whole(fine, self._rng, fine_limits, _NUM_CONTENDERS)
            self._inner.start_from(np.array(inner.contenders()[:_FINE_STARTS]), inner.best.stage)
            self._inner.improve()
            self.num_moves += self._inner.num_moves
        first, *others = self._inner.contenders()
        self.offer(first, self._inner.best.stage)
        for coder in others[: self._num_solved - 1]:
            if not self._has_time(limits.deadline_ns - self._solve_ns):
                break
            self.offer(coder, "search")

    def _has_time(self, until_ns: int) -> bool:
        is_early = self._search.clock.now_ns() < until_ns
        return is_early and not self._limits.cancellation.is_cancelled
