"""The anytime engine: it checks an update, runs the stages, and keeps the link's state."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pino_core.channels.fading import complex_normal
from pino_core.channels.pilots import Pilots
from pino_core.estimation.kalman import estimate_channel
from pino_core.estimation.sounding import choose_sounding_coders
from pino_core.io.codebook_file import load_codebook
from pino_core.io.model import Model
from pino_core.physics.coder import Pins, as_coders
from pino_core.physics.problem import Problem
from pino_core.physics.result import Result
from pino_core.search.anytime import Search
from pino_core.support.arrays import Bits
from pino_core.support.clock import SYSTEM_CLOCK, Clock
from pino_core.support.errors import InputError
from pino_edge.engine.links import NEW_LINK, LinkState, LinkTable
from pino_edge.engine.stages import Stages
from pino_edge.engine.update import Update
from pino_edge.pino.warm_pino import WarmPino

__all__ = ["Engine", "EngineSettings", "Update"]

MAX_THREADS = 64


@dataclass(frozen=True, kw_only=True)
class EngineSettings:
    """How an engine runs.

    Attributes:
        backend: what runs PINO iterations; see `pino_edge.pino.backends`.
        threads: the threads that search for each update.
        link_ttl_s: a link is forgotten after this long without an update.
        pins: switches held in every answer.
        use_codebook, use_prior, use_pino, use_search: turn stages off, for ablations.
    """

    backend: str = "auto"
    threads: int = 1
    max_links: int = 1024
    link_ttl_s: float = 60.0
    pins: Pins = field(default=Pins())
    seed: int = 0
    use_codebook: bool = True
    use_prior: bool = True
    use_pino: bool = True
    use_search: bool = True

    def __post_init__(self) -> None:
        if not 1 <= self.threads <= MAX_THREADS:
            raise InputError(f"threads must be from 1 to {MAX_THREADS}; got {self.threads}")
        if self.max_links < 0 or not 0 < self.link_ttl_s < math.inf:
            raise InputError(
                "max_links must be at least 0, and link_ttl_s positive and finite; "
                f"got {self.max_links} and {self.link_ttl_s:g}"
            )


class Engine:
    """Answers updates within their budgets. Thread-safe, and warmed up once it is built."""

    def __init__(
        self, model: Model, settings: EngineSettings | None = None, *, clock: Clock = SYSTEM_CLOCK
    ) -> None:
        self.model = model
        self.settings = settings = settings or EngineSettings()
        settings.pins.to_array(model.network.num_switches)
        self._clock = clock
        self._rng = np.random.default_rng(settings.seed)
        self._sounding: Bits | None = None
        codebook = load_codebook(model) if settings.use_codebook else None
        self._search = Search(model.network, codebook, threads=settings.threads, clock=clock)
        self._pino = None
        if settings.use_pino:
            self._pino = WarmPino(
                model, backend=settings.backend, use_prior=settings.use_prior, clock=clock
            )
        self._stages = Stages(self._search, self._pino, use_search=settings.use_search)
        self._links = LinkTable(1, math.inf, clock)
        self._warm_up()
        self._links = LinkTable(settings.max_links, settings.link_ttl_s, clock)

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the engine's threads."""
        self._search.close()
        if self._pino is not None:
            self._pino.close()

    @property
    def backend_name(self) -> str:
        return "" if self._pino is None else self._pino.backend_name

    @property
    def num_links(self) -> int:
        return len(self._links)

    def sounding_coders(self) -> Bits:
        """(32, Q) coders to measure pilots with. Use the first P for P pilots."""
        if self._sounding is None:
            search = Search(self.model.network, self._search.codebook)
            self._sounding = choose_sounding_coders(search, self.settings.pins)
        return self._sounding.copy()

    def optimize(
        self,
        update: Update,
        *,
        started_ns: int | None = None,
        rng: np.random.Generator | None = None,
    ) -> Result:
        """Choose a coder. The budget counts from `started_ns`, by default now.

        Raises `InputError` or `LinkLimitError`, and then leaves the link as it was.
        """
        now_ns = self._clock.now_ns
        started_ns = now_ns() if started_ns is None else started_ns
        network, link_id = self.model.network, update.link_id
        link = self._links.get(link_id) if link_id else NEW_LINK
        channel, estimate = update.channel, None
        if update.pilots is not None:
            estimate = estimate_channel(network, update.pilots, link.estimate)
            channel = estimate.channel
        assert channel is not None
        problem = Problem(network, channel, self.settings.pins | update.pins)
        applied = update.applied_coder
        if applied is not None:
            applied = as_coders(applied, network.num_switches, "applied_coder")
            if applied.ndim != 1:
                raise InputError(f"applied_coder must be one coder; its shape is {applied.shape}")
        if update.method == "pino" and self._pino is None:
            raise InputError("method pino needs an engine with use_pino")

        (coder, measures, stage), num_moves, outcome, stage_ms = self._stages.run(
            update, problem, link, applied, started_ns, rng or self._rng
        )
        if link_id:
            pino = link.pino if outcome is None else outcome.state
            if self._pino is not None and update.method == "auto":
                pino = self._pino.feed_back(pino, problem, coder)
            self._links.put(link_id, LinkState(coder.copy(), pino, estimate))
        last = link.coder if applied is None else applied
        return problem.result(
            coder,
            measures,
            stage=stage,
            stopped_by="work" if update.is_work_limited else "budget",
            num_moves=num_moves,
            pino_iterations=0 if outcome is None else outcome.iterations,
            warm_started=link is not NEW_LINK,
            backend=self.backend_name,
            num_changed=None if last is None else int(np.count_nonzero(last != coder)),
            stage_ms=stage_ms,
            elapsed_ms=(now_ns() - started_ns) / 1e6,
        )

    def _warm_up(self) -> None:
        """Take every path once, so that the first request is no slower than the rest."""
        network, rng = self.model.network, np.random.default_rng(0)
        coders = rng.integers(0, 2, (4, network.num_switches), np.uint8)
        channel = complex_normal(rng, 2 * network.num_angles)
        measured = network.responses(coders) @ Problem(network, channel).modes + 1e-3
        pilots = Pilots(coders=coders, measurements=measured, noise_power=0.01)
        update = Update(channel=channel, link_id="warm-up", max_moves=50, max_iterations=1)
        for _ in range(2):
            self.optimize(replace(update, channel=None, pilots=pilots), rng=rng)
        self.optimize(replace(update, applied_coder=coders[0]), rng=rng)
        for _ in range(8):  # Python specialises a function's code only after several calls
            self.optimize(Update(channel=channel.astype(np.complex64), budget_ms=0.1), rng=rng)
