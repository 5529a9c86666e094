"""A conventional antenna: one well-matched coder, whatever the channel."""

import time

import numpy as np

from pino_core.physics.coder import FREE, PinArray, Pins, apply_pins
from pino_core.physics.form import Form
from pino_core.physics.objective import Objective
from pino_core.physics.problem import Problem, check_budget
from pino_core.physics.result import Result
from pino_core.physics.switched_network import Network
from pino_core.search.tableau import DOUBLE, flip, new_tableau, reset, score_neighbours, value
from pino_core.support.arrays import Bits

_NUM_STARTS = 64
_MAX_KEPT = 64


class Fixed:
    """A `Solver` that answers with the coder of the best mean realized gain in Rayleigh fading.

    Every coder's mean normalized gain is 1, so the same coder serves both objectives. Each set
    of pins has its own, found when it is first met. In a MIMO scene, every antenna takes it.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._coders: dict[bytes, Bits] = {}
        self._coder_for(Pins().to_array(network.num_switches))

    def solve(
        self, problem: Problem, rng: np.random.Generator, budget_ms: float | None = None
    ) -> Result:
        started_ns = time.perf_counter_ns()
        if budget_ms is not None:
            check_budget(budget_ms)
        coder = np.broadcast_to(self._coder_for(problem.pins), problem.coder_shape)
        elapsed_ms = (time.perf_counter_ns() - started_ns) / 1e6
        return problem.result(coder, stage="fixed", stopped_by="converged", elapsed_ms=elapsed_ms)

    def _coder_for(self, pins: PinArray) -> Bits:
        coder = self._coders.get(pins.tobytes())
        if coder is None:
            if len(self._coders) >= _MAX_KEPT:
                self._coders.clear()
            coder = self._coders[pins.tobytes()] = _best_matched(self.network, pins)
        return coder


def _best_matched(network: Network, pins: PinArray) -> Bits:
    """Maximise the mean realized gain, ‖e‖² / |Z_in + Z₀|² up to a constant, by steepest descents.

    Its inverse is a normalized gain whose numerator is Z_in + Z₀, which a tableau can score.
    """
    receiver_ohm, size = network.objective.receiver_ohm, network.num_switches
    realized = Network(network.antenna, Objective("realized", receiver_ohm=receiver_ohm))
    radiated = np.ascontiguousarray(network.radiation.T[None, : network.num_modes])
    loop = realized.denominator[None, None]
    matrices = (network.impedance[None], radiated, loop, loop[:, :, :0].copy())
    form = Form(*matrices, has_rate=False, is_symmetric=network.circuit.is_symmetric)
    tableau = new_tableau(form, DOUBLE)
    starts = np.random.default_rng(0).integers(0, 2, (_NUM_STARTS, size), np.uint8)
    coders = apply_pins(starts, pins)
    for coder in coders:
        reset(tableau, coder)
        loss = value(tableau) or np.inf
        while True:
            score_neighbours(tableau)
            scores = tableau.scores[:size]
            losses = np.where((pins == FREE) & (scores > 0), scores, np.inf)
            if not losses.min() < loss * (1 - 1e-9):
                break
            loss = losses.min()
            flip(tableau, int(losses.argmin()))
        coder[:] = tableau.coder
    best: Bits = coders[np.linalg.norm(realized.responses(coders), axis=1).argmax()]
    return best
