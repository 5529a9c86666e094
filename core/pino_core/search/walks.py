"""A run on a problem that one tableau holds: look up the codebook, and walk from its entries."""

import contextlib
from concurrent import futures
from typing import TYPE_CHECKING

import numpy as np

from pino_core.codebook.index import look_up
from pino_core.physics.problem import Problem
from pino_core.search import tabu
from pino_core.search.run import Best, Limits, Run
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS
from pino_core.support.simd import CELL, num_blocks

if TYPE_CHECKING:
    from pino_core.search.anytime import Search

_LOOK_UP_SHARE = 0.12  # of the work allowed
_LOOK_UP_TONES = 4
_MOVES_A_START = 1.0  # for each switch
_MAX_STARTS = 1024
_LEAST_CLUSTERS, _LEAST_CENTRE_SHARE = 4, 0.125  # looked at even when no time is left
_LEAST_SHARED_NS = 500_000  # with less time left, waking other threads does not pay
_NO_SHORTLIST = tabu.Shortlist(np.empty((0, 1), np.uint8), np.empty(0))


class Walks(Run):
    """Tabu search for one receiving antenna.

    Args:
        num_contenders: how many of the best peaks to remember.
    """

    def __init__(
        self,
        search: "Search",
        problem: Problem,
        rng: np.random.Generator,
        limits: Limits,
        num_contenders: int = 0,
    ) -> None:
        super().__init__(search, problem, rng, limits)
        self._starts: Bits = search.no_coders
        self._shortlist = _NO_SHORTLIST
        if num_contenders:
            coders = np.empty((num_contenders, len(problem.pins)), np.uint8)
            self._shortlist = tabu.Shortlist(coders, np.zeros(num_contenders))

    def contenders(self) -> list[Bits]:
        coders, values = self._shortlist
        best = self._best.coder.tobytes()
        ranked = (coders[n] for n in np.argsort(-values, kind="stable").tolist() if values[n] > 0)
        return [self._best.coder, *(coder for coder in ranked if coder.tobytes() != best)]

    def start_from(self, coders: Bits, stage: str) -> None:
        self.offer(coders[0], stage)
        self._starts = np.concatenate([coders, self._starts])

    def look_up(self) -> None:
        search, problem, codebook = self._search, self._problem, self._search.codebook
        if codebook is not None:
            task, size = problem.task, len(problem.pins)
            num_layers = problem.num_frequencies
            if len(task.frequency_hz) > _LOOK_UP_TONES:
                task = problem.sketch(1, _LOOK_UP_TONES).task
            num_rows = task.modes.shape[1] * task.modes.shape[2]
            now_ns = search.clock.now_ns()
            num_moves = search.moves_within(self._limits)
            # Scanning one value costs about as much as updating one value of the tableau.
            move_values = num_blocks(size) * (size + 1 + len(problem.network.denominator)) * CELL
            values = num_moves * move_values / num_rows
            num_clusters = int(_LOOK_UP_SHARE * values / codebook.values_a_cluster)
            num_starts = int(num_moves * search.threads / (_MOVES_A_START * size * num_layers))
            effort = (
                min(max(values / codebook.centre_values, _LEAST_CENTRE_SHARE), 1.0),
                min(max(num_clusters, _LEAST_CLUSTERS), codebook.num_clusters),
                min(max(num_starts, 1), _MAX_STARTS),
            )
            until_ns = (now_ns + self._limits.deadline_ns) // 2
            clock = search.clock
            self._starts = look_up(
                codebook.index, task, problem.pins, effort, until_ns, clock.state
            )
            scanned = effort[0] * codebook.centre_values + effort[1] * codebook.values_a_cluster
            clock.charge(scanned * num_rows / move_values)
        if len(self._starts):
            self.offer(self._starts[0], "codebook")
        else:
            self.take_default()

    def improve(self, until_ns: int = NEVER_NS, num_moves: int = NEVER_NS) -> None:
        search, limits = self._search, self._limits
        until_ns = min(until_ns, limits.deadline_ns)
        num_moves = min(num_moves, limits.max_moves - self.num_moves)
        left_ns = until_ns - search.clock.now_ns()
        if left_ns <= 0 or num_moves <= 0:
            return
        if search.helpers is None or left_ns < _LEAST_SHARED_NS:
            self._walk(until_ns, num_moves)
            return
        # Work is always shared in the same way, so that a seed decides the answer. Time is shared
        # only with idle threads, since a busy one would begin too late.
        threads = 1 + search.helpers.reserve(waits=not limits.is_timed)
        starts = self._starts
        apart = Limits(until_ns - _LEAST_SHARED_NS // 5, num_moves // threads, limits.cancellation)
        shares = [
            search.helpers.submit(
                _walk_apart,
                Walks(search, self._problem, rng, apart),
                starts[n + 1 :: threads].copy(),
            )
            for n, rng in enumerate(self._rng.spawn(threads - 1))
        ]
        self._starts = starts[::threads].copy()
        num_own = len(self._starts)
        self._walk(until_ns - _LEAST_SHARED_NS // 10, num_moves - apart.max_moves * (threads - 1))
        self._starts = starts[(num_own - len(self._starts)) * threads :]
        for share in shares:
            # A thread that the system has held up is left behind.
            with contextlib.suppress(futures.TimeoutError):
                left_s = min((until_ns - search.clock.now_ns()) / 1e9, 3600)
                other = share.result(max(left_s, 0))
                self.num_moves += other.num_moves
                if other.best.score > self._best.score:
                    self._best = other.best._replace(stage="search")

    def _walk(self, until_ns: int, num_moves: int) -> None:
        search, problem, coder = self._search, self._problem, self._best.coder.copy()
        num_used, num_made, found = tabu.search(
            problem.task,
            search.schedule,
            problem.pins,
            self._starts,
            coder,
            self._best.score,
            self._shortlist,
            (num_moves, until_ns, self._rng.bit_generator.random_raw() >> 1),
            search.clock.state,
            self._limits.cancellation.flag,
            search.precision,
        )
        self._starts = self._starts[num_used:]
        self.num_moves += num_made
        if found.score > max(self._best.score, 0):
            self._best = Best(coder, found, "search")


def _walk_apart(run: Walks, starts: Bits) -> Walks:
    run.take_default()
    if len(starts):
        run.start_from(starts, "codebook")
    run._walk(run._limits.deadline_ns, run._limits.max_moves)
    return run
