"""What the kernels need to know of one network, and working memory for those who run them."""

from collections import deque
from typing import Any

import numpy as np

from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import check_channel
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits
from pino_core.support.simd import LANES
from pino_edge.pino.kernels.loop import Memory, new_memory
from pino_edge.pino.kernels.physics import Matrices, score_coders

_MAX_FLOAT32_ERROR = 1e-3
_MAX_ASYMMETRY = 1e-7  # about what rounding to float32 does anyway
_MAX_IDLE = 8


class Workshop:
    """Thread-safe.

    Attributes:
        dtype: float32, unless a trial shows that this network's scores need float64.
        trial: a single channel to check and time back ends on.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.no_coders: Bits = np.empty((0, network.num_switches), np.uint8)
        self.trial = Problem(network, check_channel(network.num_angles))
        pixels = network.impedance[1:, 1:]
        asymmetry = np.abs(pixels - pixels.T).max()
        self._is_symmetric = bool(asymmetry <= _MAX_ASYMMETRY * np.abs(pixels).max())
        self._scale = 1 / (float(np.linalg.norm(network.denominator)) or 1.0)
        self._idle: deque[Memory] = deque(maxlen=_MAX_IDLE)
        self.dtype: type[np.floating[Any]] = np.float32
        if not self._error() < _MAX_FLOAT32_ERROR:
            self.dtype = np.float64

    def matrices(self, problem: Problem) -> Matrices:
        """One antenna's problem, with every row divided by ‖D‖ to stay inside float32's range."""
        form, scale = problem.form(), self._scale
        dtype = np.complex64 if self.dtype is np.float32 else np.complex128
        return Matrices(
            form.impedance.astype(dtype),
            (form.denominator * scale).astype(dtype),
            (form.desired * scale).astype(dtype),
            (form.interference * scale).astype(dtype),
            form.has_rate,
            self._is_symmetric,
        )

    def borrow(self) -> Memory:
        try:
            return self._idle.pop()
        except IndexError:
            return new_memory(self.network.num_switches, self.dtype)

    def give_back(self, memory: Memory) -> None:
        self._idle.append(memory)

    def iteration_moves(self, num_frequencies: int = 1, num_tones: int = 1, rows: int = 1) -> int:
        """Roughly what an iteration costs in tabu moves, for a sketch with `rows` at each tone."""
        ports = self.network.num_switches + 1
        factors = ports * (1.5 if self._is_symmetric else 3.0) + 30
        all_rows = num_frequencies * len(self.network.denominator) + num_tones * (rows + 1)
        return int(num_frequencies * factors + 24 * all_rows / ports)

    def _error(self) -> float:
        """How far hard scores are off, relative to the usual gain."""
        size, trial = self.network.num_switches, self.trial
        matrices, scratch = self.matrices(trial), new_memory(size, self.dtype).scratch
        batches = np.random.default_rng(0).integers(0, 2, (2, LANES, size), np.uint8)
        scores = []
        for coders in batches:
            score_coders(matrices, coders, scratch)
            scores += scratch.scores.tolist()
        exact = trial.gains(batches.reshape(-1, size)) / trial.gain_scale
        return float(np.abs(scores - exact).mean() / (exact.mean() or 1.0))
