"""What a link remembers for PINO, and how far that still holds for a new channel."""

from typing import NamedTuple

import numpy as np

from pino_core.physics.problem import Problem
from pino_core.support.arrays import Bits, Complex
from pino_edge.pino.kernels.loop import NUM_KEPT

_DECAY_POWER = 4.0  # remembered coders are trusted by the channels' correlation to this power

# The prior is asked once the channel has jumped or drifted this far from where the link was last
# advised. Iterations alone follow a peak, but seldom change it.
_JUMP_CORRELATION = 0.97


class PinoState(NamedTuple):
    """Never changed, only replaced.

    Attributes:
        modes: (R, modes) each receiving antenna's last channel; of a scene, its first at mid-band.
        coders: (n, R, Q) the best for that channel or scene, best first.
        advised_modes: the channel's when the prior or a search last gave it a coder, if ever.
    """

    modes: Complex
    coders: Bits
    advised_modes: Complex | None


def modes_of(problem: Problem) -> Complex:
    """A copy, so that a link never keeps a whole scene alive."""
    modes = problem.task.modes
    return modes[:, modes.shape[1] // 2, 0, : problem.network.num_modes].copy()


def remember(state: PinoState | None, problem: Problem, coder: Bits, *, advised: bool) -> PinoState:
    """The state from which a run on this problem starts at `coder`, whatever found that."""
    modes, coders = modes_of(problem), coder.reshape(1, -1, len(problem.pins))
    if state is None or state.modes.shape != modes.shape:
        return PinoState(modes, coders.copy(), modes if advised else None)
    if state.coders[0].tobytes() == coder.tobytes():
        coders = state.coders
    else:
        coders = np.concatenate((coders, state.coders[: NUM_KEPT - 1]))
    return PinoState(modes, coders, modes if advised else state.advised_modes)


def trust(state: PinoState, modes: Complex) -> float:
    """From 0 to 1, how much of the first logits the remembered coders decide."""
    return float(_correlation(state.modes, modes) ** _DECAY_POWER)


def wants_advice(state: PinoState | None, modes: Complex) -> bool:
    """Whether the prior should be asked. It knows one antenna, with a channel that is not zero."""
    if len(modes) > 1 or _correlation(modes, modes) == 0:
        return False
    if state is None or state.advised_modes is None:
        return True
    return _correlation(state.advised_modes, modes) < _JUMP_CORRELATION


def _correlation(old: Complex, new: Complex) -> float:
    """|⟨old, new⟩| / (‖old‖ ‖new‖), over the part of the channel that the antenna can see."""
    norms = abs(np.vdot(old, old)) ** 0.5 * abs(np.vdot(new, new)) ** 0.5
    return min(float(abs(np.vdot(old, new)) / norms), 1.0) if norms > 0 else 0.0
