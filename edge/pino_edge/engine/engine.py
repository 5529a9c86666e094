"""The anytime engine: it checks an update, runs the stages, and keeps the link's state."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pino_core.channels.scene import Scene
from pino_core.estimation.estimator import Estimate, Estimator
from pino_core.estimation.sounding import choose_sounding_coders
from pino_core.io.codebook_file import load_codebook
from pino_core.io.model import Model
from pino_core.physics.coder import Pins, as_coders
from pino_core.physics.problem import Problem
from pino_core.physics.result import Result
from pino_core.search.anytime import Search
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Cancellation, Clock
from pino_core.support.errors import InputError
from pino_edge.engine.blas import ONE_BLAS_THREAD
from pino_edge.engine.links import NEW_LINK, LinkState, LinkTable
from pino_edge.engine.stages import Call, Stages
from pino_edge.engine.update import Update
from pino_edge.engine.warm_up import short_updates, warm_up_updates
from pino_edge.pino.state import remember
from pino_edge.pino.warm_pino import WarmPino

__all__ = ["Engine", "EngineSettings", "Update"]

MAX_THREADS = 64

_CHECKING_MOVES = 20  # what a virtual clock is charged for checking an update
_NO_WARNINGS: tuple[str, ...] = ()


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
        self._estimator = Estimator(model.network, clock)
        self._links = LinkTable(1, math.inf, clock)
        try:
            for update in warm_up_updates(model.network, has_pino=settings.use_pino):
                self.optimize(update, rng=np.random.default_rng(0))
        except BaseException:
            self.close()
            raise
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
        """What runs PINO on single channels. Each result names what ran its own iterations."""
        return "" if self._pino is None else self._pino.backend_name

    @property
    def is_cpu_fallback(self) -> bool:
        """Whether PINO runs on the CPU although this machine has a GPU."""
        return self._pino is not None and self._pino.roster.is_cpu_fallback

    @property
    def num_links(self) -> int:
        return len(self._links)

    def log_backends(self) -> None:
        """Log which back ends are in service, and why others were passed over."""
        if self._pino is not None:
            self._pino.roster.log()

    def warm_caches(self) -> None:
        """Bring the engine back into the processor's caches after other work, in a few ms.

        With cold caches, an update can take several times the shortest budget.
        """
        rng = np.random.default_rng(0)
        for update in short_updates(self.model.network):
            self.optimize(update, rng=rng)

    def adopt_links(self, old: "Engine") -> bool:
        """Take over an engine's links if its antenna is the same, and say whether it is.

        Call it before this engine serves. The two then share the links, so that the updates which
        `old` is still answering are not lost.
        """
        is_same = (
            self.model.network.antenna.fingerprint() == old.model.network.antenna.fingerprint()
        )
        if is_same:
            self._links.share(old._links)
        return is_same

    def sounding_coders(self) -> Bits:
        """(32, Q) coders to measure pilots with. Use the first P for P pilots."""
        if self._sounding is None:
            search = Search(self.model.network, self._search.codebook)
            with ONE_BLAS_THREAD:
                self._sounding = choose_sounding_coders(search, self.settings.pins)
        return self._sounding.copy()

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
        started_ns = self._clock.now_ns() if started_ns is None else started_ns
        if update.channel is not None:  # its work is all in kernels
            return self._answer(update, started_ns, rng or self._rng, cancellation)
        with ONE_BLAS_THREAD:
            return self._answer(update, started_ns, rng or self._rng, cancellation)

    def _answer(
        self,
        update: Update,
        started_ns: int,
        rng: np.random.Generator,
        cancellation: Cancellation | None,
    ) -> Result:
        if update.method == "pino" and self._pino is None:
            raise InputError("method pino needs an engine with use_pino")
        link_id, deadline_ns = update.link_id, started_ns + int(update.budget_ms * 1e6)
        if update.is_work_limited:
            deadline_ns = NEVER_NS
        link = self._links.get(link_id) if link_id else NEW_LINK
        problem, estimate, warnings = self._prepare(update, link, deadline_ns)
        applied = None if update.applied_coder is None else _applied(update.applied_coder, problem)

        call = Call(update, problem, link, applied, started_ns, deadline_ns, rng, cancellation)
        (coder, measures, stage), is_optimal, stopped_by, num_moves, outcome, stage_ms = (
            self._stages.run(call)
        )
        if link_id:
            state = link.pino if outcome is None else outcome.state
            if self._pino is not None and (update.method != "pino" or state is None):
                state = remember(state, problem, coder, advised=update.method != "pino")
            self._links.put(link_id, LinkState(coder.copy(), state, estimate))
        last, num_changed = link.coder if applied is None else applied, None
        if last is not None and last.size == coder.size:
            num_changed = int(np.count_nonzero(last != coder))
        return problem.result(
            coder,
            measures,
            stage=stage,
            stopped_by=stopped_by,
            is_optimal=is_optimal,
            num_moves=num_moves,
            pino_iterations=0 if outcome is None else outcome.iterations,
            warm_started=link is not NEW_LINK,
            backend=(outcome is not None and outcome.backend) or self.backend_name,
            num_changed=num_changed,
            warnings=warnings,
            stage_ms=stage_ms,
            elapsed_ms=(self._clock.now_ns() - started_ns) / 1e6,
        )

    def _prepare(
        self, update: Update, link: LinkState, deadline_ns: int
    ) -> tuple[Problem, Estimate | None, tuple[str, ...]]:
        """The problem, what the link now knows of its channel, and any warnings."""
        network, pins = self.model.network, self.settings.pins | update.pins
        channel: ArrayLike | Scene | None = update.channel if update.scene is None else update.scene
        estimate, warnings = link.estimate, _NO_WARNINGS
        if update.pilots is not None:
            channel, estimate, warnings = self._estimator.from_pilots(
                update.pilots, estimate, deadline_ns
            )
        assert channel is not None
        problem = Problem(network, channel, pins)
        # Each mode is a sum over the 2K angles, and a move costs about (Q + 8)² such terms.
        terms = problem.task.modes.size * 2 * network.num_angles
        self._clock.charge(_CHECKING_MOVES + terms / (network.num_switches + 8) ** 2)
        if update.link_id and update.pilots is None:
            estimate = self._estimator.from_problem(problem, estimate)
        return problem, estimate, warnings


def _applied(given: ArrayLike, problem: Problem) -> Bits:
    """The applied coder, checked. With one receiving antenna, (Q,) and (1, Q) are the same."""
    coders = as_coders(given, len(problem.pins), "applied_coder")
    count = len(problem.task.modes)
    if coders.size != count * len(problem.pins):
        wanted = "one coder" if count == 1 else f"a coder for each of {count} receiving antennas"
        raise InputError(f"applied_coder must be {wanted}; its shape is {coders.shape}")
    return coders.reshape(problem.coder_shape)
