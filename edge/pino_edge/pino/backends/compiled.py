"""The `numba` back end: whole iterations compiled for this CPU, with no graph and no Python."""

import numpy as np

from pino_core.io.model import Model
from pino_core.physics.relaxation import NUM_PROBES
from pino_core.support.arrays import Single
from pino_core.support.clock import Cancellation, Clock
from pino_core.support.simd import LANES
from pino_edge.pino.backends.base import Backend, StepOutput
from pino_edge.pino.kernels import loop
from pino_edge.pino.kernels.step import step
from pino_edge.pino.kernels.workshop import Workshop
from pino_edge.pino.probes import Probes


class NumbaBackend(Backend):
    """Serves by `iterate`, on any number of threads at once.

    `begin` and `step` run the same step by itself, so that it is checked and timed as others are.

    Args:
        num_probes: of `begin` and `step`; a multiple of 8.
    """

    name = "numba"

    def __init__(self, model: Model, num_probes: int = NUM_PROBES) -> None:
        workshop = Workshop(model.network)
        self._workshop, self._num_probes = workshop, num_probes
        self._matrices = workshop.matrices(workshop.trial)
        self._groups: list[loop.Memory] = []

    def iterate(
        self, probes: Probes, limits: loop.Limits, clock: Clock, cancellation: Cancellation
    ) -> None:
        """Run iterations until a limit is reached, without the GIL."""
        memory, matrices, (tuning, schedule) = probes.memory, probes.matrices, probes.settings
        loop.iterate(memory, matrices, tuning, schedule, limits, clock.state, cancellation.flag)

    def begin(self, numerator: Single, logits: Single) -> None:
        self._matrices.desired[0, 0] = numerator[..., 0] + 1j * numerator[..., 1]
        self._groups = []
        for group in logits.reshape(-1, LANES, logits.shape[1]):
            self._groups.append(loop.new_memory(logits.shape[1], self._workshop.dtype))
            self._groups[-1].state[0] = group.T

    def step(self, noise: Single, coefficients: Single) -> StepOutput:
        output = StepOutput(np.empty_like(noise), np.empty(len(noise), np.float32))
        scalars = coefficients.astype(self._workshop.dtype)
        for n, memory in enumerate(self._groups):
            group = slice(n * LANES, (n + 1) * LANES)
            memory.noise[:] = noise[group].T
            arrays = memory.noise, memory.state, memory.relaxed, memory.scratch
            step(self._matrices, scalars, *arrays, self._num_probes)
            output.logits[group], output.gains[group] = memory.state[0].T, memory.scratch.scores
        return output
