"""SEBO as it is plainly written: one linear solve for each state, batched by NumPy.

From the same random generator it takes the same steps as `Sebo`, so it is that solver's oracle,
and the baseline that speed-ups are stated against.
"""

import numpy as np

from pino_core.physics.problem import Problem
from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_trainer.baselines.sebo import Descent, SeboOutline
from pino_trainer.baselines.sebo_kernel import LEAST_RISE

_VALUES_A_BATCH = 2**21


class NumpySebo(SeboOutline):
    """A `Solver`. It looks at its budget between batches, so it may overrun by one."""

    def descend(self, problem: Problem, blocks: Integers, coder: Bits, deadline_ns: int) -> Descent:
        num_states, bits = 2 ** blocks.shape[1], np.arange(blocks.shape[1])
        batch_size = max(1, _VALUES_A_BATCH // len(coder) ** 2)
        best = float(_gains(problem, coder[None])[0])
        num_settled = turn = 0
        while num_settled < len(blocks):
            switches = blocks[turn % len(blocks)]
            turn += 1
            num_settled += 1
            for first in range(0, num_states, batch_size):
                if self.clock.now_ns() >= deadline_ns:
                    return Descent(best, 0, False)
                states = np.arange(first, min(first + batch_size, num_states))
                coders = np.tile(coder, (len(states), 1))
                coders[:, switches] = states[:, None] >> bits & 1
                gains = _gains(problem, coders)
                if gains.max() > best * LEAST_RISE:
                    coder[:], best, num_settled = coders[gains.argmax()], float(gains.max()), 1
        return Descent(best, 0, True)


def _gains(problem: Problem, coders: Bits) -> Real:
    """(N,) ‖N i‖² / ‖D i‖², with each open port's equation replaced by i = 0."""
    if problem.scene is not None:  # one solve for each state and subcarrier, by the kernel
        return problem.scores(coders)
    impedance, is_short = problem.network.impedance, coders == 0
    is_coupled = is_short[:, :, None] & is_short[:, None, :]
    systems: Complex = np.where(is_coupled, impedance[1:, 1:], np.eye(coders.shape[1]))
    try:
        solved = np.linalg.solve(systems, -(is_short * impedance[1:, 0])[..., None])[..., 0]
    except np.linalg.LinAlgError:  # one singular state fails the whole batch
        return problem.gains(coders)
    currents = np.column_stack([np.ones(len(coders)), solved])
    received = np.abs(currents @ problem.numerator) ** 2
    total = (np.abs(currents @ problem.network.denominator.T) ** 2).sum(axis=1)
    gains: Real = np.divide(received, total, out=np.zeros(len(coders)), where=total > 0)
    return gains * problem.gain_scale
