"""PINO's probes on one antenna's problem: the Python side of `kernels.loop`."""

import functools
from typing import NamedTuple

import numpy as np

from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import StepSettings, as_pairs
from pino_core.support.arrays import Bits, Single
from pino_edge.pino.backends.base import Backend, BackendError
from pino_edge.pino.kernels import loop
from pino_edge.pino.kernels.physics import Floats
from pino_edge.pino.kernels.workshop import Workshop

_SCHEDULED = 64  # iterations; by then AdamW's bias corrections have died away

# Tuned on random channels of the reference antenna: `normalized` for runs of tens of iterations,
# and `realized` for hundreds.
_TUNED = {
    "normalized": (
        StepSettings(),
        loop.Tuning(
            spread=3.0, warm_logit=2.0, prior_logit=3.0, pull=2.7, decision_noise=0.5, patience=30.0
        ),
    ),
    "realized": (
        StepSettings(temperature=1.7, learning_rate=3.6, weight_decay=0.18),
        loop.Tuning(
            spread=3.0, warm_logit=1.5, prior_logit=3.0, pull=2.5, decision_noise=0.7, patience=80.0
        ),
    ),
}


class Settings(NamedTuple):
    """How the probes move, and the step's coefficients for each iteration of a round."""

    tuning: loop.Tuning
    schedule: Floats


@functools.cache
def _settings(objective: str, dtype: str) -> Settings:
    step, tuning = _TUNED[objective]
    return Settings(tuning, np.array([step.coefficients(n + 1) for n in range(_SCHEDULED)], dtype))


class Probes:
    """One run, for one thread at a time. Its memory is borrowed until the `with` block ends.

    Args:
        remembered: (n, Q) coders to score and to start near, as far as `trust`, from 0 to 1, says.
    """

    def __init__(
        self, workshop: Workshop, problem: Problem, remembered: Bits, trust: float, seed: int
    ) -> None:
        self._workshop = workshop
        self.settings = _settings(problem.network.objective.name, workshop.dtype.__name__)
        self.matrices = workshop.matrices(problem)
        self.memory = workshop.borrow()
        self.prior_coder = b""
        loop.begin(self.memory, self.settings.tuning, problem.pins, remembered, trust, seed)
        if len(remembered):
            self._judge()

    def __enter__(self) -> "Probes":
        return self

    def __exit__(self, *_: object) -> None:
        self._workshop.give_back(self.memory)

    @property
    def iterations(self) -> int:
        return int(self.memory.counters[loop.ITERATIONS])

    def best(self) -> Bits:
        """(n, Q) the best different coders so far, best first, with n from 0 to 4."""
        count = sum(score >= 0 for score in self.memory.best[: loop.NUM_KEPT].tolist())
        return self.memory.kept[:count].copy()

    def advise(self, logits: Single) -> None:
        """Score the coder of the prior's `logits` (Q,), and start a new round from them."""
        loop.advise(self.memory, self.settings.tuning, logits.astype(self._workshop.dtype))
        self.prior_coder = self.memory.coders[0].tobytes()
        self._judge()

    def iterate_on(self, backend: Backend) -> None:
        """Run one iteration of a single channel, with that back end's step."""
        memory, (tuning, schedule) = self.memory, self.settings
        age = loop.prepare(memory, tuning)
        if age == 1:
            backend.begin(as_pairs(self.matrices.desired[0, 0]), _by_probe(memory.state[0]))
        coefficients = schedule[min(age, len(schedule)) - 1].astype(np.float32)
        memory.state[0] = checked(backend.step(_by_probe(memory.noise), coefficients).logits).T
        loop.decide(memory, tuning)
        self._judge()

    def _judge(self) -> None:
        loop.judge(self.memory, self.matrices, self.settings.tuning)


def checked(logits: Single) -> Single:
    """Logits from a back end, which has failed unless they are finite."""
    if not np.isfinite(logits).all():
        raise BackendError("it returned NaN or Inf")
    return logits


def _by_probe(values: Floats) -> Single:
    return values.T.astype(np.float32, order="C")
