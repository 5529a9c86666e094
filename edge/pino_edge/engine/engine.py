"""The anytime engine: it takes in pilots, runs an update's stages, and keeps its link."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pino_core.channels.scene import Scene
from pino_core.estimation.tracker import Tracker
from pino_core.io.codebook_file import load_codebook
from pino_core.io.model import Model
from pino_core.physics.problem import Problem, result_of
from pino_core.physics.result import Result
from pino_core.search.anytime import Search
from pino_core.search.budget import ESTIMATING_SHARE
from pino_core.support.arrays import Bits
from pino_core.support.clock import (
    NEVER_NS,
    SYSTEM_CLOCK,
    Cancellation,
    Clock,
)
from pino_edge.engine.blas import ONE_BLAS_THREAD
from pino_edge.engine.links import NEW_LINK, LinkState, LinkTable
from pino_edge.engine.settings import EngineSettings
from pino_edge.engine.stages import Stages
from pino_edge.engine.update import Update
from pino_edge.engine.warm_up import short_updates, warm_up_updates
from pino_edge.pino.backends.selection import Selection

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
        codebook = load_codebook(model) if settings.use_codebook else None
        self._search = Search(network, codebook, threads=settings.threads, clock=clock)
        with ONE_BLAS_THREAD:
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
        now_ns, search, link_id = self._clock.now_ns, self._search, update.link_id
        if started_ns is None:
            started_ns = now_ns()
        plan = self._stages.plan(update, started_ns, rng or self._rng)
        link = self._links.get(link_id) if link_id else NEW_LINK
        given: Any = update.channel if update.scene is None else update.scene
        tracked = None
        if update.pilots is not None:
            until_ns = started_ns + int(ESTIMATING_SHARE * (plan.stop_ns - started_ns))
            with ONE_BLAS_THREAD:
                tracked = self._tracker.from_pilots(
                    update.pilots, link.estimate, link.coder, until_ns, cancellation
                )
            given = tracked.channel
        outcome, state, how = self._stages.run(update, given, link, plan, cancellation)

        is_mimo = has_rate = False
        if isinstance(given, Scene):
            is_mimo, has_rate = given.is_mimo, bool(given.noise_power)
        coder = outcome.coders[0] if is_mimo else outcome.coders[0, 0]
        measures: Sequence[float] = outcome.measures
        if tracked is not None:
            how["warnings"] = tracked.warnings
            how["next_pilot_coders"] = self._tracker.next_pilot_coders(tracked, coder)
            if tracked.expected is not None:
                measures = Problem(search.network, tracked.expected).measure(coder)
        if link_id:
            estimate = (
                tracked.estimate if tracked else self._tracker.from_channel(given, link.estimate)
            )
            self._links.put(link_id, LinkState(coder, state, estimate))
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
        result = result_of(coder.copy(), measures, has_rate, how)
        if plan.stop_ns != NEVER_NS:
            search.reserve.note(now_ns() - outcome.due_ns)
        return result
