"""The anytime engine: it takes in pilots, runs an update's stages, and keeps its link."""

import math
from typing import Any

import numpy as np

from pino_core.channels.pilots import Pilots
from pino_core.channels.scene import Scene
from pino_core.estimation.tracker import Estimate, Tracked, Tracker
from pino_core.io.codebook_file import load_codebook
from pino_core.io.model import Model
from pino_core.physics.problem import Problem, result_of
from pino_core.physics.projection import raw_scene
from pino_core.physics.result import Result
from pino_core.search.anytime import Search
from pino_core.search.budget import ESTIMATING_SHARE
from pino_core.search.workspace import Known, Outcome
from pino_core.support.arrays import Bits
from pino_core.support.blas import ONE_BLAS_THREAD
from pino_core.support.clock import (
    NEVER_CANCELLED,
    NEVER_NS,
    SYSTEM_CLOCK,
    Cancellation,
    Clock,
)
from pino_edge.engine.links import NEW_LINK, LinkState, LinkTable
from pino_edge.engine.settings import EngineSettings
from pino_edge.engine.stages import Stages
from pino_edge.engine.update import Update
from pino_edge.engine.warm_up import short_updates, warm_up_updates
from pino_edge.pino.backends.selection import Selection
from pino_edge.pino.hand_over import HandOver

__all__ = ["Engine", "EngineSettings", "Update"]

_SOUNDING_MOVES = 300


class Engine:
    """Answers updates within their budgets. Thread-safe, and warmed up once it is built."""

    def __init__(
        self, model: Model, settings: EngineSettings | None = None, *, clock: Clock = SYSTEM_CLOCK
    ) -> None:
        self.model, network = model, model.network
        self.settings = settings = settings or EngineSettings()
        settings.pins.to_array(network.num_switches)
        self._clock, self._rng = clock, np.random.default_rng(settings.seed)
        self._antenna_id = network.antenna.fingerprint()
        with ONE_BLAS_THREAD:
            codebook = load_codebook(model) if settings.use_codebook else None
            self._search = Search(network, codebook, threads=settings.threads, clock=clock)
            brief = Search(network, codebook, max_moves=_SOUNDING_MOVES)
            self._tracker = Tracker(brief, settings.pins, clock)
        self._links = LinkTable(1, math.inf, clock)
        self._backends = None
        try:
            if settings.use_pino:
                self._backends = Selection(model, settings.backend, use_prior=settings.use_prior)
            self._stages = Stages(self._search, self._backends, settings)
            for update in warm_up_updates(network):
                self.optimize(update, rng=np.random.default_rng(0))
        except BaseException:
            self.close()
            raise
        self._links = LinkTable(
            settings.max_links, settings.link_ttl_s, clock, settings.max_link_bytes
        )

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the engine's threads."""
        self._search.close()
        if self._backends is not None:
            self._backends.close()

    @property
    def backend_name(self) -> str:
        """What runs PINO on single channels. Each result names what ran its own iterations."""
        return "" if self._backends is None else self._backends.name

    @property
    def is_cpu_fallback(self) -> bool:
        """Whether PINO runs on the CPU although this machine has a GPU."""
        return self._backends is not None and self._backends.is_cpu_fallback

    @property
    def num_links(self) -> int:
        return len(self._links)

    def log_backends(self) -> None:
        """Log which back ends are in service, and why others were passed over."""
        if self._backends is not None:
            self._backends.log()

    def warm_caches(self) -> None:
        """Bring the engine back into the processor's caches after other work, in a few ms."""
        rng = np.random.default_rng(0)
        for update in short_updates(self.model.network):
            self.optimize(update, rng=rng)

    def adopt_links(self, old: "Engine") -> bool:
        """Take over an engine's links if its antenna is the same across the band, and say so.

        Call it before this engine serves. The two then share the links, so that the updates which
        `old` is still answering are not lost.
        """
        new_hz, old_hz = (engine.model.network.antenna.band_hz for engine in (self, old))
        is_same = self._antenna_id == old._antenna_id and np.array_equal(new_hz, old_hz)
        if is_same:
            self._links.share(old._links)
        return is_same

    def sounding_coders(self) -> Bits:
        """(32, Q) coders to measure pilots with. Use the first P for P pilots."""
        return self._tracker.sounding_coders.copy()

    def optimize(
        self,
        update: Update,
        *,
        started_ns: int | None = None,
        rng: np.random.Generator | None = None,
        cancellation: Cancellation | None = None,
    ) -> Result:
        """Choose a coder. The budget counts from `started_ns`, by default now.

        Once another thread cancels, it returns the best coder so far.
        Raises `InputError` or `LinkLimitError`, and then leaves the link as it was.
        """
        now_ns, link_id, tracked = self._clock.now_ns, update.link_id, None
        if started_ns is None:
            started_ns = now_ns()
        plan = self._stages.plan(update, started_ns, rng or self._rng)
        link = self._links.get(link_id) if link_id else NEW_LINK
        given: Any = update.channel if update.scene is None else update.scene
        cancellation = cancellation or NEVER_CANCELLED
        if update.pilots is not None:
            tracked = self._track(update.pilots, link, started_ns, plan.stop_ns, cancellation)
            given = tracked.channel
        raw, is_scene = raw_scene(given, self.model.network.num_angles), isinstance(given, Scene)
        outcome, how, job = self._stages.run(update, given, raw, link, plan, cancellation)

        coder = outcome.coders[0] if is_scene and given.is_mimo else outcome.coders[0, 0]
        measures = outcome.measures
        if tracked is not None:
            how["warnings"] = tracked.warnings
            how["next_pilot_coders"] = self._tracker.next_pilot_coders(tracked, coder)
            if tracked.expected is not None:
                measures = Problem(self.model.network, tracked.expected).measure(coder)
        if link_id:
            sent = given if is_scene else raw.desired
            estimate = (
                tracked.estimate if tracked else self._tracker.from_channel(sent, link.estimate)
            )
            self._remember(update, link, outcome, job, estimate)
        phase = "search" if plan.max_moves else "pino"
        if how["stopped_by"] == "converged":
            phase = "exact"
        ended_ns = now_ns()
        how["antenna_id"], how["elapsed_ms"] = self._antenna_id, (ended_ns - started_ns) / 1e6
        how["stage_ms"] = {
            "prepare": (outcome.prepared_ns - started_ns) / 1e6,
            "look_up": (outcome.looked_up_ns - outcome.prepared_ns) / 1e6,
            phase: (ended_ns - outcome.looked_up_ns) / 1e6,
        }
        result = result_of(coder.copy(), measures, raw.noise_power > 0, how)
        if plan.stop_ns != NEVER_NS:
            self._search.reserve.note(now_ns() - outcome.due_ns)
        return result

    def _remember(
        self,
        update: Update,
        link: LinkState,
        outcome: Outcome,
        job: HandOver | None,
        estimate: Estimate,
    ) -> None:
        coders, modes, old = outcome.coders, outcome.modes, link.known or self._search.nothing_known
        mailbox = job.mailbox if job else old.mailbox
        is_advised = update.method != "pino" or (job and job.asks_prior)
        known = Known(old.applied, old.spare, old.spare_stage, coders, modes, mailbox)
        state = LinkState(known, modes if is_advised else link.advised_modes, estimate)
        self._links.put(update.link_id, state, coders.nbytes + 2 * modes.nbytes + estimate.nbytes)

    def _track(
        self,
        pilots: Pilots,
        link: LinkState,
        started_ns: int,
        stop_ns: int,
        cancellation: Cancellation,
    ) -> Tracked:
        until_ns = started_ns + int(ESTIMATING_SHARE * (stop_ns - started_ns))
        last_coder = None if link.known is None else link.known.remembered[0]
        with ONE_BLAS_THREAD:
            return self._tracker.from_pilots(
                pilots, link.estimate, last_coder, until_ns, cancellation
            )
