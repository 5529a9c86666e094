"""How one update's time is shared out. A valid coder is held from the first step on.

1. Score the applied coder, the codebook's best entries and the link's last coder.
2. Run warm-started PINO iterations on the back end's thread, for a share of the budget.
3. Meanwhile search from the best candidates, then from PINO's too, until the time is up.
"""

import numpy as np

from pino_core.physics.coder import apply_pins
from pino_core.physics.problem import Problem
from pino_core.search.anytime import Search
from pino_core.search.run import Best
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS
from pino_edge.engine.links import LinkState
from pino_edge.engine.update import Update
from pino_edge.pino.warm_pino import PinoOutcome, PinoRun, WarmPino

_PINO_SHARE = 0.3  # of the time left, when search runs beside it
_COLLECT_SHARE = 0.6  # when to take PINO's coders; later than its share, as threads wake late
_LEAST_PINO_NS = 500_000  # a smaller share is not worth waking a thread for
_WAKE_NS = 150_000  # to be woken with PINO's coders, when there is no search to do meanwhile
_MOST_IMPROVEMENT_DB = 300


class Stages:
    """Runs an engine's stages on checked input."""

    def __init__(self, search: Search, pino: WarmPino | None, *, use_search: bool) -> None:
        self._search, self._pino, self._use_search = search, pino, use_search

    def run(
        self,
        update: Update,
        problem: Problem,
        link: LinkState,
        applied: Bits | None,
        started_ns: int,
        rng: np.random.Generator,
    ) -> tuple[Best, int, PinoOutcome | None, dict[str, float]]:
        """The answer, the moves made, what PINO did if it ran, and each phase's time in ms."""
        now_ns = self._search.clock.now_ns
        searches = self._use_search and update.method != "pino"
        deadline_ns, max_moves = started_ns + int(update.budget_ms * 1e6), None
        if update.is_work_limited:
            deadline_ns, max_moves = NEVER_NS, update.max_moves or 0
        run = self._search.begin(problem, rng, deadline_ns, max_moves)
        begun_ns = now_ns()
        pino_run, collect_ns = self._start_pino(update, problem, link, deadline_ns, searches, rng)

        held = None
        if applied is not None:
            run.offer(apply_pins(applied, problem.pins), "applied")
            held = run.best
        if update.method == "pino":
            run.take_default()
        else:
            run.look_up()
        if link.coder is not None:
            run.start_from(apply_pins(link.coder, problem.pins)[None], "previous")
        looked_up_ns = now_ns()

        outcome = None
        if pino_run is not None:
            if searches:
                run.improve(collect_ns, NEVER_NS if max_moves is None else max_moves // 2)
            outcome = pino_run.collect(collect_ns)
            if len(outcome.coders):
                run.start_from(outcome.coders, "prior" if outcome.from_prior else "pino")
        if searches:
            run.improve()

        best = run.best
        if held is not None:
            least_ratio = 10 ** (min(update.min_improvement_db, _MOST_IMPROVEMENT_DB) / 10)
            if best.score < least_ratio * held.score:
                best = held
        stage_ms = {
            "prepare": (begun_ns - started_ns) / 1e6,
            "look_up": (looked_up_ns - begun_ns) / 1e6,
            "search" if searches else "pino": (now_ns() - looked_up_ns) / 1e6,
        }
        return best, run.num_moves, outcome, stage_ms

    def _start_pino(
        self,
        update: Update,
        problem: Problem,
        link: LinkState,
        deadline_ns: int,
        searches: bool,
        rng: np.random.Generator,
    ) -> tuple[PinoRun | None, int]:
        """Start iterations if any are wanted and fit, and say when to collect them."""
        pino, limit = self._pino, update.max_iterations
        if pino is None or update.method == "search" or (update.is_work_limited and not limit):
            return None, deadline_ns
        stop_ns = collect_ns = NEVER_NS
        if not limit:
            now_ns = self._search.clock.now_ns()
            left_ns = deadline_ns - now_ns - self._search.reserve_ns
            share_ns, wait_ns = left_ns - 2 * _WAKE_NS, left_ns - _WAKE_NS
            if searches:
                share_ns, wait_ns = int(_PINO_SHARE * left_ns), int(_COLLECT_SHARE * left_ns)
            if (searches and share_ns < _LEAST_PINO_NS) or not pino.fits(share_ns):
                return None, deadline_ns
            stop_ns, collect_ns = now_ns + share_ns, now_ns + wait_ns
        started = pino.start(problem, link.pino, deadline_ns=stop_ns, rng=rng, max_iterations=limit)
        return started, collect_ns
