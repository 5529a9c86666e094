"""The Kalman filter that carries a channel along a link.

A pilot is y = w(b)·c + n, for the coder's response w and the channel's few modes c, which are
independent CN(0, σ²). Between updates, c ← ρ c + √(1 − ρ²) CN(0, σ²). Pilots enter one at a time,
so each costs modes × modes, and no matrix is inverted.

There is a filter for each subcarrier and each source. A source is one radio: its transmit
antennas are columns that share a phase, a power σ² and so a covariance.
"""

from typing import NamedTuple

import numpy as np

from pino_core.estimation.phase_retrieval import retrieve
from pino_core.physics.direct_solve import power
from pino_core.support.arrays import Complex, Integers, Real
from pino_core.support.jit import kernel

SIGNAL, EXPOSURE, AGE = 0, 1, 2
"""The entries of `Filters.history`."""

MEASUREMENTS, DOUBTED_PHASE, NEW_PHASE, POWERS = 0, 1, 2, 3
"""What a radio gives. A doubted phase is taken as new, but its jumps are still reported."""

_POWER_MEMORY = 0.95  # the weight that earlier pilots keep at each update, in judging σ²
_LEAST_SNR, _MOST_SNR = 1e-3, 1e10  # bounds on σ² against the noise, for a sound update
_MOST_POWERS_SNR = 1e4  # phase retrieval needs some slack to converge
_JUMP_DEVIATIONS = 10.0
_TURN_EVIDENCE = 6.0  # chance gives this much about once in 2,000 updates
_LEAST_JUMP_COSINE = 0.75  # a smaller turn may be the Doppler shift of one strong path


class Filters(NamedTuple):
    """The filters of N sources at G subcarriers.

    Attributes:
        mean: (G, N, columns, modes).
        covariance: (G, N, modes, modes).
        history: (G, N, 3). `SIGNAL` and `EXPOSURE` are fading sums of |y|² less the noise, and of
            ‖w‖², whose ratio is σ². Both are 0 before any pilot. `AGE` counts the updates that
            have passed the filter by since its last pilot.
    """

    mean: Complex
    covariance: Complex
    history: Real

    @classmethod
    def empty(cls, num_tones: int, num_sources: int, num_columns: int, size: int) -> "Filters":
        return cls(
            np.zeros((num_tones, num_sources, num_columns, size), np.complex128),
            np.zeros((num_tones, num_sources, size, size), np.complex128),
            np.zeros((num_tones, num_sources, 3)),
        )

    def copy(self) -> "Filters":
        return Filters(self.mean.copy(), self.covariance.copy(), self.history.copy())


@kernel
def _absorb(
    responses: Complex,
    measured: Complex,
    noise: float,
    share: float,
    covariance: Complex,
    heard: Complex,
    kept: Complex,
) -> tuple[float, complex, float]:
    """Take in pilots (columns, P), with what they say kept apart from what was believed.

    `heard` starts at zero and `kept` at the prior mean. If the prior is turned by a phase u, the
    new mean is heard + u·kept, and the innovation's squared Mahalanobis length is a + 2 Re(u b).
    Each pilot takes `share` of what a complex measurement would from the covariance.

    Returns:
        a, b, and the log-determinant of the innovation's covariance.
    """
    size = len(covariance)
    cross = np.empty(size, np.complex128)
    length, overlap, log_spread = 0.0, 0j, 0.0
    for p in range(len(responses)):
        spread = 0.0
        for i in range(size):
            total = 0j
            for j in range(size):
                total += covariance[i, j] * responses[p, j].conjugate()
            cross[i] = total
            spread += (responses[p, i] * total).real
        inverse = 1 / (max(spread, 0.0) + noise)
        log_spread -= len(measured) * np.log(inverse)
        for column in range(len(measured)):
            new, old = measured[column, p], 0j
            for i in range(size):
                new -= responses[p, i] * heard[column, i]
                old -= responses[p, i] * kept[column, i]
            length += (power(new) + power(old)) * inverse
            overlap += new.conjugate() * inverse * old
            for i in range(size):
                heard[column, i] += cross[i] * (new * inverse)
                kept[column, i] += cross[i] * (old * inverse)
        for i in range(size):
            scaled = cross[i] * (share * inverse)
            for j in range(size):
                covariance[i, j] -= scaled * cross[j].conjugate()
    for i in range(size):
        for j in range(i + 1):
            covariance[i, j] = (covariance[i, j] + covariance[j, i].conjugate()) * 0.5
            covariance[j, i] = covariance[i, j].conjugate()
    return length, overlap, log_spread


@kernel
def _correct(
    responses: Complex,
    measured: Complex,
    noise: float,
    kind: int,
    mean: Complex,
    covariance: Complex,
    clock: Integers,
    deadline_ns: int,
) -> tuple[float, float, bool]:
    """Correct a prediction in place.

    Returns:
        The innovation's squared Mahalanobis length, the log-determinant of its covariance, and
        whether the phase jumped.
    """
    heard = np.zeros_like(mean)
    if kind == POWERS:
        phased = covariance.copy()  # what would be left if the phases were known
        log_spread = _absorb(responses, measured, noise, 1.0, phased, heard, heard.copy())[2]
        length = retrieve(responses, measured[0], noise, phased, mean[0], clock, deadline_ns)
        # A power tells one of a measurement's two real parts.
        _absorb(responses, measured, noise, 0.5, covariance, heard, heard.copy())
        return length, log_spread, False

    length, overlap, log_spread = _absorb(responses, measured, noise, 1.0, covariance, heard, mean)
    turn, strength = 1 + 0j, abs(overlap)
    is_evident = 2 * (strength + overlap.real) > _TURN_EVIDENCE
    if strength > 0 and (kind != MEASUREMENTS or is_evident):
        turn = overlap.conjugate() * (-1 / strength)
    for column in range(len(mean)):
        for i in range(len(covariance)):
            mean[column, i] = heard[column, i] + turn * mean[column, i]
    has_turned = kind != NEW_PHASE and is_evident and turn.real < _LEAST_JUMP_COSINE
    return length + 2 * (turn * overlap).real, log_spread, has_turned


@kernel
def advance(
    means: Complex,
    covariances: Complex,
    histories: Real,
    responses: Complex,
    measurements: Complex,
    noise_power: float,
    correlation: float,
    kind: int,
    clock: Integers,
    deadline_ns: int,
) -> tuple[bool, float]:
    """Bring `Filters` up to date in place. One whose pilots contradict it starts afresh.

    Args:
        responses: (G, P, modes).
        measurements: (G, N, columns, P); for `POWERS`, their square roots.

    Returns:
        Whether some source jumped, in phase or altogether, at half of its subcarriers or more;
        and the pilots' negative log-likelihood under the filters as they were.
    """
    num_tones, num_sources, num_columns, size = means.shape
    count = num_columns * responses.shape[1]
    most_jumps, misfit = 0, 0.0
    for source in range(num_sources):
        jumps = 0
        for tone in range(num_tones):
            mean, covariance = means[tone, source], covariances[tone, source]
            history, measured = histories[tone, source], measurements[tone, source]
            signal, exposure = -count * noise_power, 0.0
            for p in range(responses.shape[1]):
                for column in range(num_columns):
                    signal += power(measured[column, p])
                for i in range(size):
                    exposure += num_columns * power(responses[tone, p, i])
            fading = correlation ** (history[AGE] + 1) if history[EXPOSURE] > 0 else 0.0
            for is_fresh in (False, True):
                if not is_fresh and fading == 0:
                    continue
                memory, kept = (0.0, 0.0) if is_fresh else (_POWER_MEMORY, fading)
                history[SIGNAL] = memory * history[SIGNAL] + signal
                history[EXPOSURE] = memory * history[EXPOSURE] + exposure
                history[AGE] = 0
                heard = max(history[SIGNAL], _LEAST_SNR * count * noise_power)
                mode_power = heard / max(history[EXPOSURE], 1e-100)
                drift = max(1 - kept**2, 1 / _MOST_SNR) * mode_power
                most_snr = count * _MOST_POWERS_SNR if kind == POWERS else num_columns * _MOST_SNR
                noise = max(noise_power, mode_power * exposure / most_snr, 1e-300)
                for i in range(size):
                    for column in range(num_columns):
                        mean[column, i] = 0j if is_fresh else mean[column, i] * kept
                    for j in range(size):
                        covariance[i, j] = 0j if is_fresh else covariance[i, j] * kept**2
                    covariance[i, i] += drift
                surprise, log_spread, has_turned = _correct(
                    responses[tone], measured, noise, kind, mean, covariance, clock, deadline_ns
                )
                if is_fresh:
                    break
                misfit += surprise + log_spread
                # If the model holds, the surprise has mean `count` and deviation √count.
                if surprise < count + _JUMP_DEVIATIONS * np.sqrt(count):
                    jumps += has_turned
                    break
                jumps += 1
        most_jumps = max(most_jumps, jumps)
    return 2 * most_jumps >= num_tones, misfit
