"""An update's compiled call, and what comes before it: a plan, trying every coder, a hand-over."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pino_core.physics.coder import Pins, as_coders
from pino_core.physics.problem import Problem
from pino_core.physics.projection import RawScene
from pino_core.search.anytime import Search, draw_seed
from pino_core.search.budget import ENUMERATING_SHARE
from pino_core.search.exact.enumeration import Enumeration
from pino_core.search.update import UNSOUND
from pino_core.search.workspace import EXACT, STAGES, Outcome, Plan
from pino_core.support.arrays import Bits
from pino_core.support.blas import ONE_BLAS_THREAD
from pino_core.support.clock import NEVER_NS, Cancellation
from pino_core.support.errors import InputError
from pino_edge.engine.links import NEW_LINK, LinkState
from pino_edge.engine.settings import EngineSettings
from pino_edge.engine.update import Update
from pino_edge.pino.backends.selection import COMPILED, Selection
from pino_edge.pino.hand_over import HandOver, Request, hand_over, is_worth_waking

_MOST_IMPROVEMENT_DB = 300


class Stages:
    """Runs an engine's updates, once their channel or scene is known."""

    def __init__(
        self, search: Search, backends: Selection | None, settings: EngineSettings
    ) -> None:
        self._search, self._backends, self._settings = search, backends, settings
        self._pins = settings.pins.to_array(search.network.num_switches)
        enumeration = Enumeration(search.network, search.clock) if settings.use_search else None
        self._enumeration = enumeration
        # Whether any budget could try every coder, which spares most updates the question.
        self._is_small = enumeration and enumeration.fits(RawScene(b""), self._pins, NEVER_NS)
        search.well_matched(self._pins)

    def plan(self, update: Update, started_ns: int, rng: np.random.Generator) -> Plan:
        method, budget_ns = update.method, int(update.budget_ms * 1e6)
        if method == "pino" and self._backends is None:
            raise InputError("method pino needs an engine with use_pino")
        if update.max_moves is None and update.max_iterations is None:
            stop_ns = self._search.reserve.stop_ns(started_ns, started_ns + budget_ns)
            max_moves, max_iterations, seed = NEVER_NS, NEVER_NS, started_ns
        else:
            stop_ns, seed = NEVER_NS, draw_seed(rng)
            max_moves = min(update.max_moves or 0, NEVER_NS)
            max_iterations = min(update.max_iterations or 0, NEVER_NS)
        least_db = update.min_improvement_db
        return Plan(
            stop_ns,
            budget_ns,
            max_moves if method != "pino" and self._settings.use_search else 0,
            max_iterations if method != "search" and self._backends else 0,
            method != "pino" and self._search.codebook is not None,
            seed,
            10 ** (min(least_db, _MOST_IMPROVEMENT_DB) / 10) if least_db else 1.0,
        )

    def run(
        self,
        update: Update,
        given: Any,
        raw: RawScene,
        link: LinkState,
        plan: Plan,
        cancellation: Cancellation,
    ) -> tuple[Outcome, dict[str, Any], HandOver | None]:
        """Solve the channel or scene `given`, whose raw form is `raw`.

        Returns the outcome, the `Result`'s fields that say how, and any back end's job.
        """
        search, wanted, pins, job = self._search, self._settings.pins, self._pins, None
        known, backends = link.known or search.nothing_known, self._backends
        stopped_by = "work" if plan.stop_ns == NEVER_NS else "budget"
        if update.pins.open or update.pins.short:
            wanted |= update.pins
            pins = wanted.to_array(len(pins))
        if update.applied_coder is not None:
            known = known._replace(applied=_applied(update.applied_coder, raw, len(pins)))
        if not plan.looks_up:
            known = known._replace(spare=search.well_matched(pins))
        if (self._is_small or pins is not self._pins) and update.method == "auto":
            proven = self._prove(given, raw, wanted, plan, cancellation)
            if proven is not None:
                known = known._replace(spare=proven, spare_stage=EXACT)
                plan = plan._replace(max_moves=0, max_iterations=0, looks_up=False)
                stopped_by = "converged"

        host = backends.host if backends and plan.max_iterations else None
        if host and is_worth_waking(host, plan.stop_ns - search.clock.now_ns()):
            problem = Problem(search.network, given, wanted)
            request = Request(problem, known, link.advised_modes, plan, search.clock, cancellation)
            if job := hand_over(host, request):
                known = known._replace(mailbox=job.mailbox)
                if plan.stop_ns == NEVER_NS or (job.iterates and not plan.max_moves):
                    job.wait()  # for a seed to decide the answer, or with nothing else to do
                    plan = plan._replace(max_iterations=0) if job.iterations else plan

        outcome = search.run(raw, pins, known, plan, cancellation)
        if outcome.stage == UNSOUND:
            Problem(search.network, given)  # raises the error that names the cause
        iterations, backend = outcome.num_iterations, backends.name if backends else ""
        if job and job.iterations:
            iterations = job.iterations
        elif iterations:
            backend = COMPILED
        how = {
            "stage": STAGES[outcome.stage],
            "stopped_by": stopped_by,
            "is_optimal": stopped_by == "converged" and outcome.measures[0] >= outcome.best_score,
            "num_moves": outcome.num_moves,
            "pino_iterations": iterations,
            "backend": backend,
            "warm_started": link is not NEW_LINK,
            "num_changed": None if outcome.num_changed < 0 else outcome.num_changed,
        }
        return outcome, how, job

    def _prove(
        self, given: Any, raw: RawScene, pins: Pins, plan: Plan, cancellation: Cancellation
    ) -> Bits | None:
        """(1, Q) the best coder of all, if every one could be tried in their share of the time."""
        network, enumeration = self._search.network, self._enumeration
        now_ns = self._search.clock.now_ns()
        share_ns = int(ENUMERATING_SHARE * (plan.stop_ns - now_ns))
        if enumeration is None or plan.stop_ns == NEVER_NS:
            return None
        if not enumeration.fits(raw, pins.to_array(network.num_switches), share_ns):
            return None
        with ONE_BLAS_THREAD:
            problem = Problem(network, given, pins)
            coder, is_optimal = enumeration.run(problem, now_ns + share_ns, cancellation)
        return coder.reshape(1, -1) if is_optimal else None


def _applied(given: ArrayLike, scene: RawScene, num_switches: int) -> Bits:
    """(R, Q) the applied coder, checked. With one receiving antenna, (Q,) will do."""
    coders, count = as_coders(given, num_switches, "applied_coder"), scene.num_receivers
    if coders.size != count * num_switches:
        wanted = "one coder" if count == 1 else f"a coder for each of {count} receiving antennas"
        raise InputError(f"applied_coder must be {wanted}; its shape is {coders.shape}")
    return coders.reshape(count, num_switches)
