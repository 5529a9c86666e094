"""PINO on one channel: where the probes start, their iterations, and the best coders so far."""

from dataclasses import dataclass, field

import numpy as np

from pino_core.physics.coder import FREE, apply_pins
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import NUM_PROBES, StepSettings, prior_input
from pino_core.support.arrays import Bits, Complex, Real, Single
from pino_edge.pino.backends.base import Backend, BackendError

NUM_KEPT = 4

_PINNED = 1e4  # noise that no logit outweighs: the switch is held, and its gradient is zero


@dataclass(frozen=True, eq=False, slots=True)
class PinoState:
    """What a link remembers.

    Attributes:
        modes: its last channel's.
        coders: (n, Q) the best for that channel.
        advised_modes: the channel's when the prior or a search last gave it a coder, if ever.
    """

    modes: Complex
    coders: Bits
    advised_modes: Complex | None


@dataclass(frozen=True, eq=False, slots=True)
class PinoOutcome:
    """A run so far.

    Attributes:
        coders: (n, Q) best first, with n from 0 to 4. They keep the pins.
        gains: (n,) by a direct float64 solve.
        from_prior: whether the best is the prior's own coder.
        state: for the link's next run.
    """

    coders: Bits
    gains: Real
    from_prior: bool
    iterations: int
    state: PinoState | None


@dataclass(frozen=True, kw_only=True)
class ProbeSettings:
    """Tuned on random channels of the reference antenna. The defaults are for `normalized`.

    Attributes:
        spread: the scale of a cold probe's random logits.
        warm_logit: the size of a remembered coder's logits if the channel has not moved.
        decay_power: they shrink by the channels' correlation to this power.
        jump_correlation: the prior is asked once the channel has jumped or drifted this far from
            where the link was last advised. Iterations alone follow a peak, but seldom change it.
        prior_logit: the size of the prior's logits, which are clipped to it.
        pull: how far the noise is centred towards the last iteration's best coder.
        decision_noise: the share of the noise that the hard decision keeps.
        patience: iterations without a better coder, after which a new round starts cold.
    """

    step: StepSettings = field(default_factory=StepSettings)
    spread: float = 3.0
    warm_logit: float = 2.0
    decay_power: float = 4.0
    jump_correlation: float = 0.97
    prior_logit: float = 3.0
    pull: float = 2.7
    decision_noise: float = 0.5
    patience: int = 30


# The realized gain is smoother, so its probes do better further from the best coder.
_TUNED = {
    "normalized": ProbeSettings(),
    "realized": ProbeSettings(step=StepSettings(weight_decay=0.35), warm_logit=1.5, pull=1.9),
}


class Probes:
    """One run. Call `consult_prior` if `wants_prior` and there is time, then `iterate`."""

    def __init__(
        self,
        backend: Backend,
        problem: Problem,
        numerator: Single,
        state: PinoState | None,
        rng: np.random.Generator,
    ) -> None:
        settings = _TUNED[problem.network.objective.name]
        self._backend, self._problem, self._numerator = backend, problem, numerator
        self._rng, self._settings = rng, settings
        self._shape = (NUM_PROBES, len(problem.pins))
        self._held = np.where(problem.pins == FREE, 0, _PINNED * (2 * problem.pins - 1))
        self._kept: dict[bytes, float] = {}
        self._prior_coder = b""
        self._iterations = 0
        self._start_round()
        self._advised_modes = None if state is None else state.advised_modes
        num_modes = problem.network.num_modes
        if state is not None:
            correlation = _correlation(state.modes, problem.modes, num_modes)
            coders = apply_pins(state.coders, problem.pins)
            self._score(coders)
            trust = correlation**settings.decay_power
            remembered = np.resize(2.0 * coders - 1, self._shape)
            self._logits += trust * (settings.warm_logit * remembered - self._logits)
        is_advised = self._advised_modes is not None and (
            _correlation(self._advised_modes, problem.modes, num_modes) >= settings.jump_correlation
        )
        self.wants_prior = backend.has_prior and not is_advised

    def consult_prior(self) -> None:
        logits = _checked(self._backend.prior(prior_input(self._problem.channel)))
        coder = (logits + self._held > 0).view(np.uint8)
        self._prior_coder, self._advised_modes = coder.tobytes(), self._problem.modes
        self._score(coder[None])
        limit = self._settings.prior_logit
        self._logits[:] = np.clip(logits, -limit, limit)

    def iterate(self) -> None:
        settings = self._settings
        if self._age - self._improved_at >= settings.patience:
            self._start_round()
        if self._age == 0:
            self._backend.begin(self._numerator, self._logits.astype(np.float32))
        self._age += 1
        noise = self._rng.logistic(size=self._shape)
        output = self._backend.step(
            (noise + self._centre).astype(np.float32), settings.step.coefficients(self._age)
        )
        drive = _checked(output.logits) + settings.decision_noise * noise + self._centre
        self._score((drive > 0).view(np.uint8))
        self._iterations += 1

    def outcome(self) -> PinoOutcome:
        """The run so far. Some coder must have been scored."""
        coders = np.frombuffer(b"".join(self._kept), np.uint8).reshape(len(self._kept), -1)
        return PinoOutcome(
            coders,
            np.array(list(self._kept.values())),
            next(iter(self._kept)) == self._prior_coder,
            self._iterations,
            PinoState(self._problem.modes, coders, self._advised_modes),
        )

    def _start_round(self) -> None:
        self._logits = self._rng.logistic(scale=self._settings.spread, size=self._shape)
        self._centre = self._held
        self._age = self._improved_at = 0
        self._round_best = 0.0
        self._leaders: set[bytes] = set()

    def _score(self, coders: Bits) -> None:
        gains = self._problem.scores(coders)
        scored = dict(zip(map(bytes, coders), gains.tolist(), strict=True))
        best = max(scored.values())
        if best > self._round_best:
            self._round_best, self._improved_at = best, self._age
        if len(self._kept) < NUM_KEPT or best > min(self._kept.values()):
            ranked = sorted((self._kept | scored).items(), key=lambda item: -item[1])
            self._kept = dict(ranked[:NUM_KEPT])
        # No coder leads twice in a round, or the probes would stay at the first local optimum.
        leader = max(scored, key=lambda coder: (coder not in self._leaders, scored[coder]))
        self._leaders.add(leader)
        self._centre = self._held + self._settings.pull * (
            2.0 * np.frombuffer(leader, np.uint8) - 1
        )


def _correlation(old: Complex, new: Complex, num_modes: int) -> float:
    """|⟨old, new⟩| / (‖old‖ ‖new‖), over the part of the channel that the antenna can see."""
    old, new = old[:num_modes], new[:num_modes]
    norms = abs(np.vdot(old, old)) ** 0.5 * abs(np.vdot(new, new)) ** 0.5
    return min(float(abs(np.vdot(old, new)) / norms), 1.0) if norms > 0 else 0.0


def _checked(logits: Single) -> Single:
    if not np.isfinite(logits).all():
        raise BackendError("it returned NaN or Inf")
    return logits
