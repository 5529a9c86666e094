"""A small task that stands for a large one while searching.

Search needs a tableau for each frequency and a row for each channel, so it works on a sample of the
subcarriers, in groups that share one frequency. What is reported is solved on the whole task.
"""

import numpy as np

from pino_core.physics.direct_solve import squared_norm
from pino_core.physics.task import Task
from pino_core.support.arrays import Complex, Integers, Real
from pino_core.support.jit import kernel

# Float32 cannot follow an SNR much outside these, and there the best coder hardly depends on it.
_MOST_SNR, _LEAST_SNR = 1e9, 1e-9


def sketch_task(task: Task, num_frequencies: int, num_tones: int) -> Task:
    """A task of about `num_tones` tones on at most `num_frequencies`; `task` itself if it fits."""
    modes, frequency_hz, num_desired = task.modes, task.frequency_hz, task.num_desired
    count = len(frequency_hz)
    if task.circuit.impedance.shape[1] == 1:
        num_frequencies = 1
        fits = count <= num_tones
    else:
        fits = count <= min(num_frequencies, num_tones)
    if not fits:
        groups = min(num_frequencies, num_tones, count)
        run = max(round(min(num_tones, count) / groups), 1)
        modes, frequency_hz = _sample(modes, frequency_hz, np.argsort(frequency_hz), groups, run)
    rank = task.circuit.num_modes
    if len(modes) == 1 and max(num_desired, modes.shape[2] - num_desired) > rank:
        desired, interference = (_fewer_rows(m, rank) for m in np.split(modes, [num_desired], 2))
        modes, num_desired = np.concatenate([desired, interference], axis=2), desired.shape[2]
    noise_power = task.noise_power
    if noise_power:
        wanted, unwanted = _mean_powers(modes, num_desired)
        noise_power = max(noise_power, wanted / _MOST_SNR, unwanted / _MOST_SNR)
        if 0 < wanted < _LEAST_SNR * noise_power:
            modes = modes.copy()
            modes[:, :, :num_desired] *= (_LEAST_SNR * noise_power) ** 0.5 / wanted**0.5
    if modes is task.modes and noise_power == task.noise_power:
        return task
    return Task(task.circuit, modes, frequency_hz, num_desired, noise_power, task.gain_scale)


@kernel
def _sample(
    modes: Complex, frequency_hz: Real, order: Integers, num_groups: int, run: int
) -> tuple[Complex, Real]:
    """Evenly spread subcarriers, in groups of `run` that take their mean frequency."""
    count = num_groups * run
    sample = np.empty((modes.shape[0], count, modes.shape[2], modes.shape[3]), np.complex128)
    shared_hz = np.zeros(count)
    for tone in range(count):
        s = order[(2 * tone + 1) * len(order) // (2 * count)]
        for antenna in range(modes.shape[0]):
            for row in range(modes.shape[2]):
                for mode in range(modes.shape[3]):
                    sample[antenna, tone, row, mode] = modes[antenna, s, row, mode]
        for fellow in range(tone - tone % run, tone - tone % run + run):
            shared_hz[fellow] += frequency_hz[s] / run
    return sample, shared_hz


def _fewer_rows(modes: Complex, rank: int) -> Complex:
    """At most `rank` rows with the same summed power through any response of that rank."""
    if modes.shape[2] <= rank:
        return modes
    fewer = np.zeros((*modes.shape[:2], rank, modes.shape[3]), np.complex128)
    fewer[..., :rank] = np.linalg.qr(modes[..., :rank], mode="r")
    return fewer


@kernel
def _mean_powers(modes: Complex, num_desired: int) -> tuple[float, float]:
    """The mean power a mode of the desired rows together, and of the interferers'."""
    wanted = unwanted = 0.0
    for antenna in range(modes.shape[0]):
        for s in range(modes.shape[1]):
            for row in range(modes.shape[2]):
                if row < num_desired:
                    wanted += squared_norm(modes[antenna, s, row])
                else:
                    unwanted += squared_norm(modes[antenna, s, row])
    count = modes.shape[0] * modes.shape[1] * modes.shape[3]
    return wanted / count, unwanted / count
