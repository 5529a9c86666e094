"""One PINO iteration on logits: its arrays, and the float64 model that all others are held to.

Each of M probes has its own logits w (Q,) and logistic noise n:

    b = σ((w + n) / τ)                          Gumbel-Sigmoid
    z_L = z_short · (z_open / z_short)^b        loads, interpolated in the logarithm
    i = [1; −(Z_PP + diag z_L)⁻¹ z_PA]          circuit solve
    G = ‖N i‖² / ‖D i‖²                         soft gain
    w ← AdamW(w, ∂L/∂w),  L = −mean G

The gradient takes one more solve, with the transposed matrix, so Z need not be reciprocal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pino_core.support.arrays import Complex, Real, Single

if TYPE_CHECKING:  # kernels import this module, and are compiled again when its imports change
    from pino_core.physics.problem import Problem
    from pino_core.physics.switched_network import Network

NUM_PROBES = 8
"""The probes of an iteration on the edge."""

LARGEST = 1e18
"""A gain or gradient this large, or NaN, comes from a singular state and is replaced by zero."""

STATE = ("logits", "mean", "variance")
"""What an iteration updates: w and AdamW's two moments, each (M, Q)."""

Shapes = dict[str, tuple[int, ...]]

PRIOR_HALF_GRAPH = "prior-fp16.onnx"


class Coefficients(NamedTuple):
    """The scalars of one iteration, with AdamW's bias corrections folded in."""

    temperature: float
    log_short: float
    log_span: float
    beta1: float
    beta2: float
    shrink: float
    step_size: float
    epsilon: float


@dataclass(frozen=True, kw_only=True)
class StepSettings:
    """The relaxation and the optimiser. The defaults suit runs of tens of iterations."""

    temperature: float = 1.6
    short_ohm: float = 1e-2
    open_ohm: float = 1e6
    learning_rate: float = 2.0
    weight_decay: float = 0.26
    beta1: float = 0.3
    beta2: float = 0.7
    epsilon: float = 1e-8

    def coefficients(self, iteration: int) -> Single:
        """(8,) the `Coefficients` of an iteration, counted from 1."""
        correction = math.sqrt(1 - self.beta2**iteration)
        values = Coefficients(
            temperature=self.temperature,
            log_short=math.log(self.short_ohm),
            log_span=math.log(self.open_ohm / self.short_ohm),
            beta1=self.beta1,
            beta2=self.beta2,
            shrink=1 - self.learning_rate * self.weight_decay,
            step_size=self.learning_rate * correction / (1 - self.beta1**iteration),
            epsilon=self.epsilon * correction,
        )
        return np.array(values, np.float32)


class StepMatrices:
    """A network as an iteration takes it: float32, with a last axis of (real, imaginary).

    N and D are divided by ‖D‖, which keeps them inside float32's range and changes no gain.

    Attributes:
        impedance: (Q+1, Q+1, 2) Z, in ohms.
        denominator: (rows, Q+1, 2) D.
    """

    def __init__(self, network: Network) -> None:
        self._norm = float(np.linalg.norm(network.denominator)) or 1.0
        self.impedance = as_pairs(network.impedance)
        self.denominator = as_pairs(network.denominator / self._norm)

    def numerator(self, problem: Problem) -> Single:
        """(1, Q+1, 2) N, for the channel at unit mean power."""
        return as_pairs(problem.numerator[None] / self._norm)


def input_shapes(network: Network, num_probes: int) -> Shapes:
    """The inputs of the step's graph, all float32."""
    ports = network.num_switches + 1
    return {
        "impedance": (ports, ports, 2),
        "numerator": (1, ports, 2),
        "denominator": (len(network.denominator), ports, 2),
        "coefficients": (len(Coefficients._fields),),
        **dict.fromkeys(("noise", *STATE), (num_probes, network.num_switches)),
    }


def output_shapes(network: Network, num_probes: int) -> Shapes:
    """The outputs of the step's graph, all float32. The gains are from before the update."""
    state = {f"next_{name}": (num_probes, network.num_switches) for name in STATE}
    return {**state, "gains": (num_probes,)}


def exact_step(
    problem: Problem, state: Real, noise: Real, coefficients: Single
) -> tuple[Real, Real]:
    """The iteration in float64: the next `STATE` (3, M, Q), and the soft gains (M,)."""
    c = Coefficients(*coefficients.tolist())
    logits, mean, variance = state
    soft = 0.5 + 0.5 * np.tanh((logits + noise) / (2 * c.temperature))
    loads = np.exp(c.log_short + c.log_span * soft)
    gains, slopes = zip(*(_gain_and_slope(problem, row) for row in loads), strict=True)
    gradient = np.array(slopes) * loads * soft * (soft - 1) * c.log_span / c.temperature / len(soft)
    mean = c.beta1 * mean + (1 - c.beta1) * gradient
    variance = c.beta2 * variance + (1 - c.beta2) * gradient**2
    logits = c.shrink * logits - c.step_size * mean / (np.sqrt(variance) + c.epsilon)
    return np.stack([logits, mean, variance]), np.array(gains)


def prior_input(channel: Complex) -> Single:
    """(1, 2, 2K) what the prior takes: g's real and imaginary parts, at unit mean power."""
    scaled = channel * (math.sqrt(len(channel)) / np.linalg.norm(channel))
    return np.array([[scaled.real, scaled.imag]], np.float32)


def check_channel(num_angles: int) -> Complex:
    """(2K,) a chirp to check back ends on. Unlike a seeded channel, it is the same in any NumPy."""
    k = np.arange(1.0, 2 * num_angles + 1)
    chirp: Complex = np.exp(0.7j * k**2)
    return chirp


def _gain_and_slope(problem: Problem, loads: Real) -> tuple[float, Real]:
    """G, and ∂G/∂z_L = −2 Re(λ ⊙ i_P), where (Z_PP + Z_L)ᵀ λ is ∂G/∂i_P."""
    z, d, n = problem.network.impedance, problem.network.denominator, problem.numerator
    system = z[1:, 1:] + np.diag(loads)
    currents = np.append(1, -np.linalg.solve(system, z[1:, 0]))
    received, pattern = n @ currents, d @ currents
    power = np.vdot(pattern, pattern).real
    if not power > 0:
        return 0.0, np.zeros_like(loads)
    gain = abs(received) ** 2 / power
    sensitivity = (received.conjugate() * n - gain * pattern.conj() @ d) / power
    adjoint = np.linalg.solve(system.T, sensitivity[1:])
    return gain, -2 * (adjoint * currents[1:]).real


def as_pairs(values: Complex) -> Single:
    """Complex values as the graphs take them: float32, with a last axis of (real, imaginary)."""
    return np.ascontiguousarray(values, np.complex64)[..., None].view(np.float32)
