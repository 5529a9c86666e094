"""The `numba` back end: a PINO iteration compiled for this CPU, with no graph.

A vector holds one value for each of eight probes, so the elimination is the textbook's, with no
shuffles. An entry of the work arrays is a vector of real parts and then one of imaginary parts.
"""

import math

import numpy as np

from pino_core.io.model import Model
from pino_core.physics.relaxation import LARGEST, NUM_PROBES, STATE, StepMatrices
from pino_core.support.arrays import Single
from pino_core.support.jit import signed, tight_kernel
from pino_core.support.simd import LANES, aligned_zeros, fill, load, store
from pino_edge.pino.backends.base import Backend, StepOutput

_ENTRY = 2 * LANES
_STEEPEST = 40.0  # past this the sigmoid is 0 or 1 for every purpose


class NumbaBackend(Backend):
    name = "numba"

    def __init__(self, model: Model, num_probes: int = NUM_PROBES) -> None:
        self._matrices = matrices = StepMatrices(model.network)
        ports = len(matrices.impedance)
        self._outputs = np.concatenate([matrices.denominator[:1], matrices.denominator])  # N, D
        self._state = np.zeros((len(STATE), num_probes, ports - 1), np.float32)
        self._gains = np.zeros(num_probes, np.float32)
        # The factors' rows, then the currents, the adjoint, and the sigmoid with its load.
        self._work = aligned_zeros((ports + 3, ports, 2, LANES), np.float32)

    def begin(self, numerator: Single, logits: Single) -> None:
        self._outputs[0] = numerator[0]
        self._state[0] = logits
        self._state[1:] = 0

    def step(self, noise: Single, coefficients: Single) -> StepOutput:
        impedance, state, gains = self._matrices.impedance, self._state, self._gains
        _iterate(impedance, self._outputs, coefficients, noise, state, gains, self._work)
        return StepOutput(state[0], gains)


@tight_kernel
def _subtract_products(
    work: Single, target: int, left: int, right: int, right_stride: int, count: int
) -> None:
    """work[target] −= Σ work[left + n] · work[right + n · stride], by entries of the flat array."""
    real, imag = load(work, target * _ENTRY), load(work, target * _ENTRY + LANES)
    more_real = more_imag = fill(work, 0)
    for n in range(count):
        a, b = (left + n) * _ENTRY, (right + n * right_stride) * _ENTRY
        real -= load(work, a) * load(work, b)
        imag -= load(work, a) * load(work, b + LANES)
        more_real += load(work, a + LANES) * load(work, b + LANES)
        more_imag -= load(work, a + LANES) * load(work, b)
    store(work, target * _ENTRY, real + more_real)
    store(work, target * _ENTRY + LANES, imag + more_imag)


@tight_kernel
def _divide(work: Single, target: int, pivot: int) -> None:
    a, b = load(work, target * _ENTRY), load(work, target * _ENTRY + LANES)
    c, d = load(work, pivot * _ENTRY), load(work, pivot * _ENTRY + LANES)
    scale = 1 / (c * c + d * d)
    store(work, target * _ENTRY, (a * c + b * d) * scale)
    store(work, target * _ENTRY + LANES, (b * c - a * d) * scale)


@tight_kernel
def _solve_currents(impedance: Single, work: Single) -> None:
    """Factor Z_PP + Z_L = LU by Crout's method, without pivoting, and write the currents."""
    ports = len(impedance)
    currents, loads = ports * ports, (ports + 2) * ports
    for i in range(1, ports):
        row = i * ports
        for j in range(ports):
            store(work, (row + j) * _ENTRY, fill(work, impedance[i, j, 0]))
            store(work, (row + j) * _ENTRY + LANES, fill(work, impedance[i, j, 1]))
        diagonal = (row + i) * _ENTRY
        store(work, diagonal, load(work, diagonal) + load(work, (loads + i) * _ENTRY + LANES))
        for column in range(1, ports + 1):
            j = column % ports  # the feed's column is the right-hand side, so it comes last
            _subtract_products(work, row + j, row + 1, ports + j, ports, min(column, i) - 1)
            if column > i:
                _divide(work, row + j, row + i)
    store(work, currents * _ENTRY, fill(work, 1))
    for i in range(ports - 1, 0, -1):
        row, at = i * ports, currents + i
        store(work, at * _ENTRY, 0 - load(work, row * _ENTRY))
        store(work, at * _ENTRY + LANES, 0 - load(work, row * _ENTRY + LANES))
        _subtract_products(work, at, row + i + 1, at + 1, signed(1), ports - 1 - i)


@tight_kernel
def _solve_adjoint(outputs: Single, work: Single) -> None:
    """Write λ, from (LU)ᵀ λ = ∂G/∂i_P. The feed's entry, which has no adjoint, gets G."""
    ports = outputs.shape[1]
    currents, adjoint = ports * ports * _ENTRY, (ports + 1) * ports
    for at in range(adjoint * 2, (adjoint + ports) * 2):
        store(work, at * LANES, fill(work, 0))
    power = gain = fill(work, 0)
    for row in range(len(outputs) - 1, -1, -1):  # D's rows, then N
        real = imag = fill(work, 0)
        for p in range(ports):
            x, y = load(work, currents + p * _ENTRY), load(work, currents + p * _ENTRY + LANES)
            real += x * outputs[row, p, 0] - y * outputs[row, p, 1]
            imag += x * outputs[row, p, 1] + y * outputs[row, p, 0]
        if row > 0:
            power += real * real + imag * imag
            old, new = fill(work, 1), fill(work, 1)
        else:
            gain = (real * real + imag * imag) / power
            old, new = (0 - gain) / power, 1 / power
        for p in range(1, ports):
            at = (adjoint + p) * _ENTRY
            x = real * outputs[row, p, 0] + imag * outputs[row, p, 1]
            y = real * outputs[row, p, 1] - imag * outputs[row, p, 0]
            store(work, at, old * load(work, at) + new * x)
            store(work, at + LANES, old * load(work, at + LANES) + new * y)
    store(work, adjoint * _ENTRY, gain)
    for k in range(1, ports):
        _subtract_products(work, adjoint + k, adjoint + 1, ports + k, ports, k - 1)
    for k in range(ports - 1, 0, -1):
        pivot = k * ports + k
        _subtract_products(work, adjoint + k, adjoint + k + 1, pivot + ports, ports, ports - 1 - k)
        _divide(work, adjoint + k, pivot)


@tight_kernel
def _iterate(
    impedance: Single,
    outputs: Single,
    coefficients: Single,
    noise: Single,
    state: Single,
    gains: Single,
    work: Single,
) -> None:
    temperature, log_short, log_span, beta1, beta2, shrink, step_size, epsilon = coefficients
    num_probes, num_switches = noise.shape
    currents, adjoint, relaxed = work[-3], work[-2], work[-1]
    for first in range(0, num_probes, LANES):
        for lane in range(LANES):
            m = min(first + lane, num_probes - 1)
            for q in range(num_switches):
                drive = (state[0, m, q] + noise[m, q]) / temperature
                soft = np.float32(drive > 0)
                if abs(drive) < _STEEPEST:
                    soft = np.float32(1 / (1 + math.exp(-drive)))
                relaxed[q + 1, 0, lane] = soft
                relaxed[q + 1, 1, lane] = math.exp(log_short + log_span * soft)
        _solve_currents(impedance, work)
        _solve_adjoint(outputs, work)
        for lane in range(min(LANES, num_probes - first)):
            m = first + lane
            gains[m] = adjoint[0, 0, lane] if adjoint[0, 0, lane] < LARGEST else 0
            for q in range(num_switches):
                p = q + 1
                slope = adjoint[p, 0, lane] * currents[p, 0, lane]
                slope -= adjoint[p, 1, lane] * currents[p, 1, lane]
                soft, ohm = relaxed[p, 0, lane], relaxed[p, 1, lane]
                gradient = (
                    slope * ohm * soft * (1 - soft) * (2 * log_span / temperature / num_probes)
                )
                if not abs(gradient) < LARGEST:
                    gradient = 0
                state[1, m, q] = beta1 * state[1, m, q] + (1 - beta1) * gradient
                state[2, m, q] = beta2 * state[2, m, q] + (1 - beta2) * gradient * gradient
                change = step_size * state[1, m, q] / (math.sqrt(state[2, m, q]) + epsilon)
                state[0, m, q] = shrink * state[0, m, q] - change
