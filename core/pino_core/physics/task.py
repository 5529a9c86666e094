"""A problem as kernels take it, and the float64 measures of a coder on it.

`pino_core.channels.scene` has the equations. A single channel is the smallest task: one receiving
antenna, one subcarrier, one row and no noise.
"""

from typing import NamedTuple

import numpy as np

from pino_core.physics.band_solve import radiate_leading
from pino_core.physics.direct_solve import REALIZED, Circuit, power, response_scale, squared_norm
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.jit import kernel, tight_kernel

_LEAST_REFLECTION = 1e-30  # keeps a perfect match's return loss finite, at 300 dB


class Task(NamedTuple):
    """The channels of a problem, in its circuit's modes.

    Attributes:
        modes: (R, S, T + J, M) each subcarrier's desired rows, then its interferers'.
        frequency_hz: (S,) where the circuit is solved. Equal neighbours share one solve.
        num_desired: T.
        noise_power: 0 if the goal is the mean power.
        gain_scale: the desired channels' mean power an entry.
    """

    circuit: Circuit
    modes: Complex
    frequency_hz: Real
    num_desired: int
    noise_power: float
    gain_scale: float


class Measures(NamedTuple):
    """What coders achieve, as `Result` describes it. All are 0 for a singular state.

    Attributes:
        score: what solvers maximise. Without noise it is the gain. With noise it is the SINR that
            would give the same rate on every subcarrier and stream, so it is a power ratio too.
        sinr: linear. It and the rate are 0 without noise.
    """

    score: float
    gain: float
    normalized_gain: float
    realized_gain: float
    return_loss_db: float
    rate: float
    sinr: float


@kernel
def receive(task: Task, antenna: int, coder: Bits, heard: Complex) -> tuple[float, float, float]:
    """Write the coefficients h (S, T + J) through one receiving antenna.

    Returns the sums over subcarriers of the normalized gain, realized gain and reflected power.
    """
    circuit, modes = task.circuit, task.modes[antenna]
    frequency_hz, num_modes = task.frequency_hz, modes.shape[2]
    solved, at = radiate_leading(circuit, frequency_hz, coder), -1
    normalized = realized = reflected = radiated = 0.0
    input_impedance = scale = 0j
    for s in range(len(modes)):
        if s == 0 or frequency_hz[s] != frequency_hz[s - 1]:
            at += 1
            if at == len(solved):
                solved, at = radiate_leading(circuit, frequency_hz[s:], coder), 0
            radiated, input_impedance = squared_norm(solved[at][:num_modes]), solved[at, num_modes]
            scale = response_scale(circuit, radiated, input_impedance)
        received = 0.0
        for row in range(modes.shape[1]):
            total = 0j
            for mode in range(num_modes):
                total += modes[s, row, mode] * solved[at, mode]
            heard[s, row] = total * scale if scale != 0 else 0j
            if row < task.num_desired:
                received += power(total)
        loop = power(input_impedance + circuit.receiver_ohm)
        shape_gain = received / radiated
        power_gain = circuit.realized_scale**2 * received / loop
        reflection = power(input_impedance - circuit.receiver_ohm.conjugate()) / loop
        if shape_gain + power_gain + reflection < np.inf:
            normalized += shape_gain
            realized += power_gain
            reflected += reflection
        else:
            reflected += 1
    return normalized, realized, reflected


@tight_kernel
def _whiten(rows: Complex, num_held: int, noise_power: float) -> float:
    """Take the first `num_held` of `rows` (n, T) in turn, and whiten the later ones against each.

    A later row h then has the squared norm h (I + Hᴴ H / noise_power)⁻¹ hᴴ, for the held rows H.
    Returns ln det(I + H Hᴴ / noise_power), which is the sum of their shares by the chain rule.
    """
    total = 0.0
    for held in range(num_held):
        snr = squared_norm(rows[held]) / noise_power
        total += np.log1p(snr)
        root = np.sqrt(1 + snr)
        shrink = 1 / (noise_power * root * (1 + root))
        for later in range(held + 1, len(rows)):
            overlap = 0j
            for t in range(rows.shape[1]):
                overlap += rows[later, t] * rows[held, t].conjugate()
            for t in range(rows.shape[1]):
                rows[later, t] -= shrink * overlap * rows[held, t]
    return total


@kernel
def mean_capacity(task: Task, heard: Complex) -> tuple[float, float, float]:
    """The score, the rate and the mean SINR, from the coefficients h (R, S, T + J)."""
    num_antennas, num_subcarriers, num_rows = heard.shape
    num_desired = task.num_desired
    rows = np.empty((num_antennas, num_desired), np.complex128)
    nats = sinr = 0.0
    for s in range(num_subcarriers):
        noise_power = task.noise_power
        for row in range(num_desired, num_rows):  # only ever with one antenna
            noise_power += power(heard[0, s, row])
        for antenna in range(num_antennas):
            for t in range(num_desired):
                rows[antenna, t] = heard[antenna, s, t]
            sinr += squared_norm(rows[antenna]) / noise_power
        nats += _whiten(rows, num_antennas, noise_power)
    nats /= num_subcarriers
    score = np.expm1(nats / min(num_antennas, num_desired))
    return score, nats / np.log(2), sinr / (num_antennas * num_subcarriers)


@kernel
def measure(task: Task, coders: Bits) -> Measures:
    """Solve `coders` (R, Q), one for each receiving antenna, on every subcarrier."""
    heard = np.empty(task.modes.shape[:3], np.complex128)
    normalized = realized = reflected = 0.0
    for antenna in range(len(heard)):
        sums = receive(task, antenna, coders[antenna], heard[antenna])
        normalized, realized, reflected = (
            normalized + sums[0],
            realized + sums[1],
            reflected + sums[2],
        )
    count = task.modes.shape[0] * task.modes.shape[1]
    gain = (realized if task.circuit.objective == REALIZED else normalized) / count
    score, rate, sinr = gain, 0.0, 0.0
    if task.noise_power > 0:
        score, rate, sinr = mean_capacity(task, heard)
    loss_db = 10 * np.log10(1 / max(reflected / count, _LEAST_REFLECTION))
    return Measures(score, gain, normalized / count, realized / count, loss_db, rate, sinr)


@kernel
def measure_each(task: Task, coders: Bits) -> Real:
    """(N, 7) the `Measures` of each of `coders` (N, R, Q)."""
    table = np.empty((len(coders), 7))
    for n in range(len(coders)):
        for column, value in enumerate(measure(task, coders[n])):
            table[n, column] = value
    return table


@kernel
def turned_modes(task: Task, heard: Complex, antenna: int) -> Complex:
    """(1, S, T, M) an antenna's modes, such that its own SINR is what it adds to the capacity.

    `heard` (R, S, T) holds the other antennas' coefficients, and zeros for any not yet set.
    """
    num_antennas, num_subcarriers, num_desired, num_modes = task.modes.shape
    turned = np.empty((1, num_subcarriers, num_desired, num_modes), np.complex128)
    rows = np.empty((num_antennas + num_modes, num_desired), np.complex128)
    for s in range(num_subcarriers):
        for t in range(num_desired):
            for other in range(num_antennas):
                rows[other, t] = 0 if other == antenna else heard[other, s, t]
            for mode in range(num_modes):
                rows[num_antennas + mode, t] = task.modes[antenna, s, t, mode]
        _whiten(rows, num_antennas, task.noise_power)
        for t in range(num_desired):
            for mode in range(num_modes):
                turned[0, s, t, mode] = rows[num_antennas + mode, t]
    return turned
