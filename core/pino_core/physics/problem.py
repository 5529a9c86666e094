"""One channel to choose a coder for, and the interface of those that choose."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from pino_core.channels.fading import channel_vector, check_energy
from pino_core.physics import direct_solve
from pino_core.physics.coder import Pins, as_coders
from pino_core.physics.result import Result
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.errors import InputError

DEFAULT_BUDGET_MS = 10.0
MAX_BUDGET_MS = 10_000.0

_NO_PINS = Pins()


class Problem:
    """Maximise ‖N i(b)‖² / ‖D i(b)‖² over the coders b that keep the pins.

    Args:
        channel: (2K,) the vector g, or (2K, 2K) the matrix H_V, which is reduced to g = H_V e_T
            with e_T = (1, …, 1)/√(2K).

    Attributes:
        channel: (2K,) g.
        modes: (M,) `network.basis` · g.
        pins: (Q,) int8, each switch's held bit or `FREE`.
    """

    __slots__ = ("channel", "energy", "modes", "network", "pins")

    def __init__(self, network: Network, channel: ArrayLike, pins: Pins = _NO_PINS) -> None:
        self.network = network
        self.channel = channel_vector(channel, network.num_angles)
        self.modes: Complex = np.empty(len(network.basis), np.complex128)
        self.energy = direct_solve.project(network.basis, self.channel, self.modes)
        check_energy(self.channel, self.energy)
        self.pins = pins.to_array(network.num_switches)

    @property
    def gain_scale(self) -> float:
        """The channel's mean power an entry. Dividing by it makes gains those of CN(0, 1)."""
        return self.energy / len(self.channel)

    @property
    def numerator(self) -> Complex:
        """(Q+1,) N for the channel scaled to unit mean power, which is safe in float32.

        A gain computed from it is the true gain divided by `gain_scale`.
        """
        return self.network.numerators(self.modes / math.sqrt(self.gain_scale))

    def gains(self, coders: ArrayLike) -> Real:
        """(N,) the gain of each of `coders` (N, Q) by a direct solve; 0 for a singular state."""
        network = self.network
        checked = np.atleast_2d(as_coders(coders, network.num_switches))
        table = direct_solve.measure_coders(*network.circuit, self.modes, checked)
        return table[
            :, direct_solve.REALIZED if network.objective.is_realized else direct_solve.NORMALIZED
        ]

    def result(
        self,
        coder: Bits,
        *,
        stage: str,
        stopped_by: str,
        elapsed_ms: float,
        num_moves: int = 0,
        pino_iterations: int = 0,
    ) -> Result:
        """Measure a solver's answer."""
        network = self.network
        coder = as_coders(coder, network.num_switches)
        normalized, realized, loss_db = direct_solve.measure_coder(
            *network.circuit, self.modes, coder
        )
        return Result(
            coder=coder,
            gain=realized if network.objective.is_realized else normalized,
            normalized_gain=normalized,
            realized_gain=realized,
            return_loss_db=loss_db,
            elapsed_ms=elapsed_ms,
            stage=stage,
            stopped_by=stopped_by,
            num_moves=num_moves,
            pino_iterations=pino_iterations,
        )


class Solver(Protocol):
    """Chooses coders for the problems of one network."""

    def solve(
        self, problem: Problem, rng: np.random.Generator, budget_ms: float | None = None
    ) -> Result:
        """Return the best coder found. A budget that runs out is no error.

        Without a budget, an anytime solver takes the default one and others run to their end.
        """
        ...


def check_budget(budget_ms: float) -> None:
    if not 0 <= budget_ms <= MAX_BUDGET_MS:
        raise InputError(
            f"the budget must be from 0 to the maximum of {MAX_BUDGET_MS:g} ms (10 s); "
            f"got {budget_ms:.10g} ms"
        )
