"""Estimating the channel from pilots: one complex measurement for each coder tried.

A pilot is y = w(b)·c + n, for the coder's response w and the channel's few modes c, which are
independent CN(0, σ²). The LMMSE estimate of c is one Kalman update. Along a link,
c ← ρ c + √(1 − ρ²) CN(0, σ²) carries the estimate from one update to the next.
"""

import math
from dataclasses import dataclass

import numpy as np

from pino_core.channels.pilots import MAX_PILOTS, Pilots
from pino_core.physics.coder import as_coders
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex, finite_complex
from pino_core.support.errors import InputError

DEFAULT_CORRELATION = 0.99

_POWER_MEMORY = 0.95  # the weight that earlier pilots keep at each update, in judging σ²
_LEAST_SNR, _MOST_SNR = 1e-3, 1e10  # bounds on σ² against the noise, for a sound solve
_JUMP_DEVIATIONS = 10.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known of a link's channel.

    Attributes:
        channel: (2K,) the estimate of g.
        mean, covariance: of its modes, (modes,) and (modes, modes).
        signal, exposure: fading sums of |y|² less the noise, and of ‖w‖². σ² is their ratio.
    """

    channel: Complex
    mean: Complex
    covariance: Complex
    signal: float
    exposure: float


def estimate_channel(network: Network, pilots: Pilots, last: Estimate | None = None) -> Estimate:
    """Combine pilots with the link's last estimate, unless they show that the channel jumped."""
    coders, measured, correlation = _checked(pilots, network.num_switches)
    responses = network.responses(coders)[:, : network.num_modes]
    exposure = float(np.vdot(responses, responses).real)
    if exposure == 0:
        raise InputError("none of the pilots' coders radiates, so they tell nothing")
    signal = float(np.vdot(measured, measured).real) - len(measured) * pilots.noise_power
    identity = np.eye(network.num_modes, dtype=np.complex128)

    def mode_power(signal: float, exposure: float) -> float:
        return max(signal, _LEAST_SNR * len(measured) * pilots.noise_power) / exposure

    def update(mean: Complex, covariance: Complex) -> tuple[Complex, Complex, float]:
        """The Kalman update, and the innovation's squared Mahalanobis length."""
        cross = responses @ covariance
        spread = cross @ responses.conj().T
        noise = max(pilots.noise_power, spread.trace().real / _MOST_SNR, 1e-300)
        spread.flat[:: len(spread) + 1] += noise
        innovation = measured - responses @ mean
        solved = np.linalg.solve(spread, np.column_stack([innovation, cross]))
        change = cross.conj().T @ solved
        after = covariance - change[:, 1:]
        surprise = float(np.vdot(innovation, solved[:, 0]).real)
        return mean + change[:, 0], (after + after.conj().T) / 2, surprise

    is_fresh = True
    if last is not None and correlation != 0:
        sums = (_POWER_MEMORY * last.signal + signal, _POWER_MEMORY * last.exposure + exposure)
        drift = max(1 - correlation**2, 1 / _MOST_SNR) * mode_power(*sums)
        predicted = correlation**2 * last.covariance + drift * identity
        mean, covariance, surprise = update(correlation * last.mean, predicted)
        # If the model holds, the surprise has mean P and deviation √P.
        is_fresh = not surprise < len(measured) + _JUMP_DEVIATIONS * math.sqrt(len(measured))
    if is_fresh:
        sums = (signal, exposure)
        mean, covariance, _ = update(0 * identity[0], mode_power(*sums) * identity)
    channel = mean @ network.basis[: network.num_modes].conj()
    return Estimate(channel, mean, covariance, *sums)


def _checked(pilots: Pilots, num_switches: int) -> tuple[Bits, Complex, float]:
    measured = finite_complex(pilots.measurements, "the pilots' measurements")
    count = len(pilots.coders)
    if not 1 <= count <= MAX_PILOTS:
        raise InputError(f"there must be from 1 to {MAX_PILOTS} pilots; got {count} coders")
    coders = np.atleast_2d(as_coders(pilots.coders, num_switches, "the pilots' coders"))
    if measured.shape != (len(coders),):
        raise InputError(
            f"the pilots have {len(coders)} coders but {measured.size} measurements; "
            "give a flat array with one for each coder"
        )
    if not measured.any():
        raise InputError("the pilots' measurements are all zero")
    if not 1e-60 <= np.abs(measured.view(np.float64)).max() <= 1e60:
        raise InputError("the pilots' measurements are outside 1e-60 to 1e60; rescale them")
    if not 0 <= pilots.noise_power <= 1e120:
        raise InputError(
            "the pilots' noise_power must be finite, at most 1e120 and not negative; "
            f"got {pilots.noise_power:g}"
        )
    correlation = DEFAULT_CORRELATION if pilots.correlation is None else pilots.correlation
    if not -1 <= correlation <= 1:
        raise InputError(f"the pilots' correlation must be from -1 to 1; got {correlation:g}")
    return coders, measured, correlation
