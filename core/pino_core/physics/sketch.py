"""A small task that stands for a large one while searching.

Search needs a tableau for each frequency and a row for each channel, so it works on a sample of the
subcarriers, in groups that share one frequency. What is reported is solved on the whole task.
"""

import numpy as np

from pino_core.physics.direct_solve import is_flat, power, squared_norm
from pino_core.physics.task import Task
from pino_core.support.arrays import Complex, Integers, Real
from pino_core.support.jit import fused, kernel, tight_kernel

# Float32 cannot follow an SNR much outside these, and there the best coder hardly depends on it.
_MOST_SNR, _LEAST_SNR = 1e9, 1e-9


@fused
def sketch_shape(task: Task, num_frequencies: int, num_subcarriers: int) -> tuple[int, int]:
    """The groups and the subcarriers of a sketch of about that size; 0 groups if the task fits."""
    count = len(task.frequency_hz)
    if count <= num_subcarriers and (is_flat(task.circuit) or count <= num_frequencies):
        return 0, count
    count = min(count, num_subcarriers)
    num_groups = 1 if is_flat(task.circuit) else min(num_frequencies, count)
    return num_groups, num_groups * round(count / num_groups)


@kernel
def sketch_task(task: Task, num_frequencies: int, num_subcarriers: int) -> Task:
    """A task of about `num_subcarriers`, on at most `num_frequencies`."""
    num_groups, count = sketch_shape(task, num_frequencies, num_subcarriers)
    return in_groups(sample(task, count, num_groups > 0), num_groups)


@kernel
def sample(task: Task, count: int, must_choose: bool) -> Task:
    """A copy with `count` subcarriers, no more rows than matter, and an SNR that float32 holds.

    Unless it must choose, it takes the first `count` as they are.
    """
    chosen, scales = np.empty(count, np.int64), np.empty(count, np.float64)
    for n in range(count):
        chosen[n], scales[n] = n, 1.0
    if must_choose:
        _choose(task, chosen, scales)
    num_antennas, _, num_rows, num_modes = task.modes.shape
    most = task.circuit.num_modes if num_antennas == 1 else num_rows
    num_desired = min(task.num_desired, most)
    num_rows = num_desired + min(num_rows - task.num_desired, most)
    modes = np.empty((num_antennas, count, num_rows, num_modes), np.complex128)
    frequency_hz, wanted, unwanted = np.empty(count, np.float64), 0.0, 0.0
    for n in range(count):
        frequency_hz[n] = task.frequency_hz[chosen[n]]
        for antenna in range(num_antennas):
            source, rows = task.modes[antenna, chosen[n]], modes[antenna, n]
            wanted += _condense(source[: task.num_desired], rows[:num_desired], scales[n])
            unwanted += _condense(source[task.num_desired :], rows[num_desired:], 1.0)
    noise_power, size = task.noise_power, num_antennas * count * num_modes
    if noise_power > 0:
        noise_power = max(noise_power, max(wanted, unwanted) / (size * _MOST_SNR))
        if 0 < wanted < size * _LEAST_SNR * noise_power:
            boost = np.sqrt(size * _LEAST_SNR * noise_power) / np.sqrt(wanted)
            for n in range(num_antennas * count):
                rows = modes[n // count, n % count][:num_desired]
                _condense(rows, rows, boost)
    return Task(task.circuit, modes, frequency_hz, num_desired, noise_power, task.gain_scale)


@kernel
def in_groups(task: Task, num_groups: int) -> Task:
    """The task with each of so many runs of subcarriers at its mean frequency; as it is for 0."""
    count = len(task.frequency_hz)
    shared_hz, run = np.empty(count, np.float64), count // num_groups if num_groups else 1
    for first in range(0, count, run):
        total = 0.0
        for s in range(first, first + run):
            total += task.frequency_hz[s]
        for s in range(first, first + run):
            shared_hz[s] = total / run
    circuit, modes, _, num_desired, noise_power, gain_scale = task
    return Task(circuit, modes, shared_hz, num_desired, noise_power, gain_scale)


@kernel
def _choose(task: Task, chosen: Integers, scales: Real) -> None:
    """Spread the choice evenly by what each subcarrier can give, and sort it by frequency.

    A subcarrier of power p weighs p / (p + noise), as its rate's slope does, or p with no noise.
    So an unused one is never chosen, and a weak one, which stands for several, is scaled up.
    """
    weights, total, heaviest = np.empty(len(task.frequency_hz), np.float64), 0.0, 0.0
    for s in range(len(weights)):
        heard = 1e-300
        for antenna in range(len(task.modes)):
            for row in range(task.num_desired):
                heard += squared_norm(task.modes[antenna, s, row])
        weights[s] = heard / (heard + task.noise_power) if task.noise_power > 0 else heard
        total, heaviest = total + weights[s], max(heaviest, weights[s])
    s, reached = 0, weights[0]
    for n in range(len(chosen)):
        while reached < total * (n + 0.5) / len(chosen) and s + 1 < len(weights):
            s += 1
            reached += weights[s]
        place = n
        while place and task.frequency_hz[chosen[place - 1]] > task.frequency_hz[s]:
            chosen[place], scales[place] = chosen[place - 1], scales[place - 1]
            place -= 1
        chosen[place], scales[place] = s, np.sqrt(heaviest / weights[s])


@tight_kernel
def _condense(source: Complex, target: Complex, scale: float) -> float:
    """Write scaled rows with the same summed power through any response, and return that power.

    If the target has fewer rows, they are the Cholesky factor of the source's leading modes.
    """
    total, size = 0.0, len(target)
    for row in range(size):
        for mode in range(target.shape[1]):
            value = source[row, mode] * scale if len(source) == size else 0j
            if len(source) > size and row <= mode < size:
                for other in range(len(source)):
                    value += source[other, row].conjugate() * source[other, mode] * scale**2
                for other in range(row):
                    value -= target[other, row].conjugate() * target[other, mode]
                if mode == row:  # a pivot that is only rounding leaves an empty row
                    value = complex(np.sqrt(value.real)) if value.real > 1e-13 * total else 0j
                else:
                    value = value / target[row, row].real if target[row, row] != 0 else 0j
            target[row, mode] = value
            total += power(value)
    return total
