"""How one update's time is shared out. A valid coder is held from the first step on.

1. If every coder can be tried in time, do that and stop.
2. Score the applied coder, the codebook's best entries and the link's last coder.
3. Run warm-started PINO iterations for a share of the budget.
4. Search from the best candidates and from PINO's, until the time is up.
"""

from typing import NamedTuple

import numpy as np

from pino_core.physics.coder import Pins, apply_pins
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import check_channel
from pino_core.search.anytime import Search
from pino_core.search.exact.sweep import Sweep
from pino_core.search.run import Best, Run
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS, Cancellation
from pino_edge.engine.blas import ONE_BLAS_THREAD
from pino_edge.engine.glance import Glance, Glances
from pino_edge.engine.links import LinkState
from pino_edge.engine.update import Update
from pino_edge.pino.kernels.loop import NUM_KEPT
from pino_edge.pino.runs import PinoOutcome
from pino_edge.pino.state import remember
from pino_edge.pino.warm_pino import WarmPino

# Shares of the time left, when search has the rest. A move finds more than an iteration does for
# its time, so PINO gets little of the searching thread.
_OWN_SHARE = 0.015
_HOST_SHARE = 0.3  # of a back end's own thread
_COLLECT_SHARE = 0.6  # when to take that thread's coders, allowing for a late wake
_SOLVING_SHARE = 0.01  # for an exact solve that is not strictly needed
_NUM_STARTS = 2  # of PINO's coders, for search to walk from

# The most of the budget that a single iteration may take, with its setting up. Beside search it
# must also leave search most of what is left. Alone, one iteration beats none even if it is late.
_FLOOR_SHARE, _FLOOR_SHARE_OF_LEFT, _ALONE_FLOOR_SHARE = 0.04, 0.3, 0.5

_LEAST_HOSTED_NS = 500_000  # a smaller share is not worth waking a thread for
_WAKE_NS = 150_000  # to be woken with PINO's coders, when there is no search to do meanwhile
_SOLVES_AT_THE_END = 2.25  # on a sketch and on the whole scene, with a margin
_GLANCE_MARGIN, _LINK_GLANCE_MARGIN = 0.9, 2.9  # answers' times; a link's coder is solved too
_MOST_IMPROVEMENT_DB = 300


class Call(NamedTuple):
    """One update, checked.

    Attributes:
        applied: the update's applied coder, of the problem's `coder_shape`.
        deadline_ns: `NEVER_NS` if the update is limited by work.
    """

    update: Update
    problem: Problem
    link: LinkState
    applied: Bits | None
    started_ns: int
    deadline_ns: int
    rng: np.random.Generator
    cancellation: Cancellation | None


class Answer(NamedTuple):
    """What the stages found. `outcome` is None if PINO did not run."""

    best: Best
    is_optimal: bool
    stopped_by: str
    num_moves: int
    outcome: PinoOutcome | None
    stage_ms: dict[str, float]


class Stages:
    """Runs an engine's stages."""

    def __init__(self, search: Search, pino: WarmPino | None, *, use_search: bool) -> None:
        network = search.network
        self._search, self._pino, self._use_search = search, pino, use_search
        self._now_ns = search.clock.now_ns
        self._no_pins = Pins().to_array(network.num_switches).tobytes()
        self._glances = None if search.codebook is None else Glances(search)
        self._sweep = Sweep(network, search.clock) if use_search else None
        trial = Problem(network, check_channel(network.num_angles))
        self._is_small = self._sweep is not None and self._sweep.fits(trial, NEVER_NS)

    def run(self, call: Call) -> Answer:
        update, problem, _, applied, started_ns, deadline_ns, rng, cancellation = call
        searches = self._use_search and update.method != "pino"
        max_moves = (update.max_moves or 0) if deadline_ns == NEVER_NS else None
        has_pins, begun_ns = problem.pins.tobytes() != self._no_pins, self._now_ns()
        sweep = self._sweep_for(call, begun_ns) if has_pins or self._is_small else None
        glance = None if sweep else self._glance(call, begun_ns)
        run = glance or self._search.begin(problem, rng, deadline_ns, max_moves, cancellation)

        held, outcome, is_optimal = None, None, False
        if applied is not None:
            allowed = apply_pins(applied, problem.pins) if has_pins else applied
            run.offer(allowed, "applied" if allowed.tobytes() == applied.tobytes() else "pinned")
            held = run.best
        if sweep is not None:
            with ONE_BLAS_THREAD:
                coder, is_optimal = sweep.run(
                    problem, deadline_ns - self._search.reserve_ns, cancellation
                )
            run.offer(coder, "exact" if is_optimal else "search")
        if is_optimal:
            looked_up_ns, phase, stopped_by = begun_ns, "exact", "converged"
        else:
            self._take_candidates(call, run, has_pins=has_pins)
            looked_up_ns, phase = self._now_ns(), "search" if searches else "pino"
            stopped_by = "budget" if max_moves is None else "work"
            if self._pino is not None and glance is None and update.method != "search":
                iterate = self._iterate_beside_search if searches else self._iterate_alone
                outcome = iterate(self._pino, call, run)
            if searches:
                run.improve()

        best = run.best
        if held is not None:
            least_ratio = 10 ** (min(update.min_improvement_db, _MOST_IMPROVEMENT_DB) / 10)
            if best.score <= least_ratio * held.score:
                best, is_optimal = held, is_optimal and held.score >= best.score
        stage_ms = {
            "prepare": (begun_ns - started_ns) / 1e6,
            "look_up": (looked_up_ns - begun_ns) / 1e6,
            phase: (self._now_ns() - looked_up_ns) / 1e6,
        }
        return Answer(best, is_optimal, stopped_by, run.num_moves, outcome, stage_ms)

    def _take_candidates(self, call: Call, run: Run, *, has_pins: bool) -> None:
        problem, previous = call.problem, call.link.coder
        if call.update.method == "pino":
            run.take_default()
        else:
            run.look_up()
        if previous is not None:
            if previous.shape != problem.coder_shape:  # the number of antennas has changed
                previous = np.resize(previous, problem.coder_shape)
            if has_pins:
                previous = apply_pins(previous, problem.pins)
            run.start_from(previous[None], "previous")

    def _sweep_for(self, call: Call, now_ns: int) -> Sweep | None:
        """What tries every coder, if `auto` has the time for that."""
        sweep, left_ns = self._sweep, call.deadline_ns - self._search.reserve_ns - now_ns
        if sweep is None or call.update.method != "auto" or call.deadline_ns == NEVER_NS:
            return None
        return sweep if sweep.fits(call.problem, left_ns) else None

    def _glance(self, call: Call, now_ns: int) -> Run | None:
        """A run for a plain channel whose time is too short for a search, if this is one."""
        glances, update = self._glances, call.update
        if glances is None or call.deadline_ns - now_ns >= glances.worthwhile_ns:
            return None
        if call.problem.scene is not None or update.method == "pino":
            return None
        margin = _LINK_GLANCE_MARGIN if update.link_id else _GLANCE_MARGIN
        until_ns = call.deadline_ns - int(margin * glances.answer_ns)
        return Glance(glances, call.problem, call.rng, until_ns)

    def _iterate_beside_search(self, pino: WarmPino, call: Call, run: Run) -> PinoOutcome | None:
        """Iterate from the best candidate, and give search the coders that come of it."""
        update, problem, now_ns = call.update, call.problem, self._now_ns()
        left_ns = call.deadline_ns - now_ns
        host_ns = own_ns = collect_ns = NEVER_NS
        floor_ns, half_moves = 0, (update.max_moves or 0) // 2
        if call.deadline_ns != NEVER_NS:
            host_ns = int(_HOST_SHARE * left_ns)
            floor_ns = int(
                min(_FLOOR_SHARE * update.budget_ms * 1e6, _FLOOR_SHARE_OF_LEFT * left_ns)
            )
            if host_ns < _LEAST_HOSTED_NS:
                host_ns = 0
            if not host_ns and floor_ns < pino.pace.set_up_ns:
                return None
            own_ns, collect_ns = int(_OWN_SHARE * left_ns), now_ns + int(_COLLECT_SHARE * left_ns)
            half_moves = NEVER_NS
        elif not update.max_iterations:
            return None
        state, lead = call.link.pino, b""
        if problem.scene is None or self._solve_ns(problem) < _SOLVING_SHARE * left_ns:
            coder, _, stage = run.best
            if stage != "default":
                state, lead = remember(state, problem, coder, advised=False), coder.tobytes()
        started = pino.start(
            problem,
            state,
            deadline_ns=call.deadline_ns,
            rng=call.rng,
            max_iterations=update.max_iterations,
            cancellation=call.cancellation,
            host_ns=host_ns,
            own_ns=own_ns,
            floor_ns=floor_ns,
        )
        if started.is_hosted:
            run.improve(collect_ns, half_moves)
        outcome = started.collect(collect_ns)
        coders = outcome.coders
        if len(coders) and coders[0].tobytes() == lead:  # search has that one already
            coders = coders[1:]
        if len(coders):
            is_priors = outcome.from_prior and coders is outcome.coders
            run.start_from(coders[:_NUM_STARTS], "prior" if is_priors else "pino")
        return outcome

    def _iterate_alone(self, pino: WarmPino, call: Call, run: Run) -> PinoOutcome | None:
        """Iterate for all the time that solving the answer exactly leaves."""
        update, problem, deadline_ns = call.update, call.problem, call.deadline_ns
        host_ns = collect_ns = NEVER_NS
        floor_ns, num_solved = 0, 1
        if problem.scene is not None:  # a sketch may rank coders wrongly
            spare_ns = _SOLVING_SHARE * (deadline_ns - self._now_ns())
            num_solved += min(int(spare_ns / (self._solve_ns(problem) + 1)), NUM_KEPT - 1)
        if deadline_ns != NEVER_NS:
            solving_ns = (_SOLVES_AT_THE_END + num_solved - 1) * self._solve_ns(problem)
            deadline_ns = self._search.stop_ns(problem, deadline_ns)
            deadline_ns -= int(pino.pace.set_up_ns + solving_ns)
            host_ns, collect_ns = (
                deadline_ns - 2 * _WAKE_NS - self._now_ns(),
                deadline_ns - _WAKE_NS,
            )
            floor_ns = int(_ALONE_FLOOR_SHARE * update.budget_ms * 1e6)
        elif not update.max_iterations:
            return None
        outcome = pino.start(
            problem,
            call.link.pino,
            deadline_ns=deadline_ns,
            rng=call.rng,
            max_iterations=update.max_iterations,
            cancellation=call.cancellation,
            host_ns=host_ns,
            floor_ns=floor_ns,
        ).collect(collect_ns)
        if len(outcome.coders):
            run.start_from(outcome.coders, "prior" if outcome.from_prior else "pino")
            for coder in outcome.coders[1:num_solved]:
                run.offer(coder, "pino")
        return outcome

    def _solve_ns(self, problem: Problem) -> float:
        return self._search.solve_moves(problem) * self._search.solve_move_ns
