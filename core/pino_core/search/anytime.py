"""Exact search: look up the codebook's best entries, and walk from them until the time is up."""

import contextlib
from collections import deque
from concurrent import futures

import numpy as np

from pino_core.channels.fading import rayleigh_channels
from pino_core.codebook.entries import Codebook
from pino_core.codebook.index import look_up
from pino_core.physics.coder import apply_pins
from pino_core.physics.problem import DEFAULT_BUDGET_MS, Problem, check_budget
from pino_core.physics.result import Result
from pino_core.physics.switched_network import Network
from pino_core.search import tabu
from pino_core.search.tableau import flip, gain, new_tableau, reset, set_numerator
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Clock

_LOOK_UP_SHARE = 0.12  # of the work allowed
_MOVES_A_START = 1.0  # for each switch
_MAX_STARTS = 1024
_LEAST_CLUSTERS, _LEAST_CENTRE_SHARE = 4, 0.125  # looked at even when no time is left
_MAX_FLOAT32_ERROR = 1e-3
_LEAST_SHARED_NS = 500_000  # with less time left, waking other threads does not pay
_WIND_UP_NS = 6_000  # to build the result, beyond the last exact solve


class Search:
    """A `Solver`, safe to call from several threads. Its kernels are ready once it is built.

    With `max_moves` and no budget, it is limited by work, and one thread's answer depends on the
    random generator alone.

    Attributes:
        move_ns: the measured time of a move.
        reserve_ns: the time that a run keeps back for finishing.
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
        self.idle_walkers: deque[tabu.Walker] = deque()
        self.helpers = futures.ThreadPoolExecutor(threads - 1, "search") if threads > 1 else None
        self.move_ns, self.reserve_ns = 1.0, 0

        rng = np.random.default_rng(0)
        trial = Problem(network, rayleigh_channels(rng, 1, network.num_angles)[0])
        self.dtype = np.float32 if _float32_error(trial, rng) < _MAX_FLOAT32_ERROR else np.float64
        timings = [self._time(trial, rng) for _ in range(4)]
        self.move_ns = max(min(move for move, _ in timings), 1.0)
        self.reserve_ns = 2 * min(solve for _, solve in timings) + _WIND_UP_NS

    def _time(self, trial: Problem, rng: np.random.Generator) -> tuple[float, int]:
        """The time of a move and of an exact solve."""
        run = self.begin(trial, rng, NEVER_NS, 200)
        run.look_up()
        coder = rng.integers(0, 2, self.network.num_switches, np.uint8)
        before = self.clock.now_ns()
        run.offer(coder, "default")
        between = self.clock.now_ns()
        run.improve()
        run.end()
        return (self.clock.now_ns() - between) / run.num_moves, between - before

    def begin(
        self, problem: Problem, rng: np.random.Generator, deadline_ns: int, max_moves: int | None
    ) -> "Run":
        """Start on a problem, to be finished by the deadline and within `max_moves`, if given."""
        return Run(self, problem, rng, deadline_ns, max_moves)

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
        coder = run.coder.copy()
        run.end()
        return problem.result(
            coder,
            stage=run.stage,
            stopped_by=run.stopped_by,
            elapsed_ms=(self.clock.now_ns() - started_ns) / 1e6,
            num_moves=run.num_moves,
        )

    def close(self) -> None:
        if self.helpers is not None:
            self.helpers.shutdown()


class Run:
    """One thread's work on one problem. After `look_up`, it always holds a valid coder.

    Attributes:
        coder: the best so far, valid until `end`.
        record: its exact measures, by the names in `pino_core.search.tabu`, valid until `end`.
        stage: what found it.
    """

    def __init__(
        self,
        search: Search,
        problem: Problem,
        rng: np.random.Generator,
        deadline_ns: int,
        max_moves: int | None,
    ) -> None:
        self._search, self._problem, self._rng = search, problem, rng
        self._deadline_ns = deadline_ns - search.reserve_ns
        self._max_moves = NEVER_NS if max_moves is None else max_moves
        try:
            self._walker = search.idle_walkers.pop()
        except IndexError:
            self._walker = tabu.new_walker(search.network, search.dtype)
        self._starts = self._walker.coders[:0]
        self.coder: Bits = self._walker.coders[tabu.BEST]
        self.record = self._walker.record
        self.record[tabu.GAIN] = -1
        self.stage = ""
        self.num_moves = 0

    @property
    def gain(self) -> float:
        return float(self.record[tabu.GAIN])

    @property
    def stopped_by(self) -> str:
        return "work" if self.num_moves >= self._max_moves else "budget"

    def offer(self, coder: Bits, stage: str) -> None:
        """Score a coder that keeps the pins, and keep it if it is the best."""
        network = self._search.network
        is_realized, modes = network.objective.is_realized, self._problem.modes
        if tabu.offer(self.coder, self.record, network.circuit, is_realized, modes, coder):
            self.stage = stage

    def start_from(self, coders: Bits, stage: str) -> None:
        """Offer the first of `coders` (N, Q), and walk from each before the other starts."""
        self.offer(coders[0], stage)
        self._starts = np.concatenate([coders, self._starts])

    def look_up(self) -> None:
        """Take the codebook's best entry, and queue as many of the next as there is time for."""
        search, problem, codebook = self._search, self._problem, self._search.codebook
        if codebook is not None:
            now_ns = search.clock.now_ns()
            left_ns = self._deadline_ns - now_ns
            num_moves = min(self._max_moves, left_ns / search.move_ns)
            # Scanning one value costs about as much as updating one value of the tableau.
            values = num_moves * self._walker.tableau.cells.size
            num_clusters = int(_LOOK_UP_SHARE * values / codebook.values_a_cluster)
            num_starts = int(num_moves * search.threads / (_MOVES_A_START * len(self.coder)))
            effort = (
                min(max(values / codebook.centre_values, _LEAST_CENTRE_SHARE), 1.0),
                min(max(num_clusters, _LEAST_CLUSTERS), codebook.num_clusters),
                min(max(num_starts, 1), _MAX_STARTS),
            )
            self._starts = look_up(
                codebook.index,
                problem.modes,
                problem.pins,
                effort,
                now_ns + left_ns // 2,
                search.clock.state,
            )
        if len(self._starts):
            self.offer(self._starts[0], "codebook")
        else:
            self.take_default()

    def take_default(self) -> None:
        """Offer every free switch open, which costs nothing to solve or to start from."""
        self._starts = apply_pins(np.ones((1, len(self.coder)), np.uint8), self._problem.pins)
        self.offer(self._starts[0], "default")

    def improve(self, until_ns: int = NEVER_NS, num_moves: int = NEVER_NS) -> None:
        """Search until `until_ns` or for `num_moves`, within the run's own limits."""
        search = self._search
        until_ns = min(until_ns, self._deadline_ns)
        num_moves = min(num_moves, self._max_moves - self.num_moves)
        left_ns = until_ns - search.clock.now_ns()
        if left_ns <= 0 or num_moves <= 0:
            return
        if search.helpers is None or left_ns < _LEAST_SHARED_NS:
            self._walk(until_ns, num_moves)
            return
        starts, threads = self._starts, search.threads
        shares = [
            search.helpers.submit(
                _walk_apart,
                Run(search, self._problem, rng, until_ns - _LEAST_SHARED_NS // 5, None),
                starts[n + 1 :: threads].copy(),
                num_moves // threads,
            )
            for n, rng in enumerate(self._rng.spawn(threads - 1))
        ]
        self._starts = starts[::threads].copy()
        num_own = len(self._starts)
        self._walk(
            until_ns - _LEAST_SHARED_NS // 10, num_moves - num_moves // threads * (threads - 1)
        )
        self._starts = starts[(num_own - len(self._starts)) * threads :]
        for share in shares:
            # A thread that the system has held up is left behind.
            with contextlib.suppress(futures.TimeoutError):
                left_s = min((until_ns - search.clock.now_ns()) / 1e9, 3600)
                coder, moves_made = share.result(max(left_s, 0))
                self.offer(coder, "search")
                self.num_moves += moves_made

    def _walk(self, until_ns: int, num_moves: int) -> None:
        search, problem = self._search, self._problem
        num_used, num_made, has_risen = tabu.search(
            self._walker,
            search.schedule,
            search.network.circuit,
            search.network.objective.is_realized,
            problem.modes,
            problem.gain_scale,
            problem.pins,
            self._starts,
            (num_moves, until_ns, self._rng.bit_generator.random_raw() >> 1),
            search.clock.state,
        )
        self._starts = self._starts[num_used:]
        self.num_moves += num_made
        if has_risen:
            self.stage = "search"

    def end(self) -> None:
        """Hand the working memory back."""
        self._search.idle_walkers.append(self._walker)


def _walk_apart(run: Run, starts: Bits, num_moves: int) -> tuple[Bits, int]:
    run.take_default()
    if len(starts):
        run.start_from(starts, "codebook")
    run._walk(run._deadline_ns, num_moves)
    coder = run.coder.copy()
    run.end()
    return coder, run.num_moves


def _float32_error(problem: Problem, rng: np.random.Generator) -> float:
    """How far a float32 tableau's gain drifts on this network, relative to the usual gain."""
    size = problem.network.num_switches
    tableau = new_tableau(problem.network, np.float32)
    set_numerator(tableau, problem.numerator)
    reset(tableau, np.ones(size, np.uint8))
    coders, gains = [], []
    for switches in rng.integers(size, size=(8, 64)).tolist():
        for switch in switches:
            flip(tableau, switch)
        coders.append(tableau.coder.copy())
        gains.append(gain(tableau))
    exact = problem.gains(coders) / problem.gain_scale
    return float(np.abs(gains - exact).mean() / (exact.mean() or 1.0))
