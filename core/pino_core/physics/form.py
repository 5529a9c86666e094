"""One antenna's task as matrices on the port currents: what tableaux and gradients are made from.

At each of G frequencies the currents are i = [1; −(Z_PP + Z_L)⁻¹ z_PA], and each of its P
subcarriers has

    ratio = ‖desired · i‖² / (‖interference · i‖² + ‖denominator · i‖²).

With noise the ratio is the SINR, and the goal is the mean of ln(1 + ratio). Without, the goal is
the mean ratio, which is the gain divided by `Task.gain_scale`.
"""

from typing import NamedTuple

import numpy as np

from pino_core.physics.direct_solve import REALIZED, entry, locate
from pino_core.physics.task import Task
from pino_core.support.arrays import Complex
from pino_core.support.jit import kernel, tight_kernel, unsigned


class Form(NamedTuple):
    """The matrices, for n = Q + 1 ports.

    Attributes:
        impedance: (G, n, n), in ohms.
        denominator: (G, rows, n): the pattern's modes if normalized, and Z_in + Z₀ if realized.
        desired: (G, P, T, n).
        interference: (G, P, J, n).
        is_symmetric: whether Z_PP is.
    """

    impedance: Complex
    denominator: Complex
    desired: Complex
    interference: Complex
    has_rate: bool
    is_symmetric: bool


@tight_kernel
def count_frequencies(task: Task) -> int:
    """G, if the subcarriers come in G equal runs at one frequency, and otherwise all of them."""
    frequency_hz, run = task.frequency_hz, 1
    while run < len(frequency_hz) and frequency_hz[run] == frequency_hz[0]:
        run += 1
    for s in range(len(frequency_hz)):
        if frequency_hz[s] != frequency_hz[s - s % run]:
            return len(frequency_hz)
    return len(frequency_hz) // (run if len(frequency_hz) % run == 0 else 1)


@kernel
def form_of(task: Task) -> Form:
    """The form in the antenna's own units."""
    return build_form(task, 1.0)


@kernel
def build_form(task: Task, unit: float) -> Form:
    """The form of a task with one receiving antenna. Every row is multiplied by `unit`."""
    circuit, modes, num_desired = task.circuit, task.modes[0], task.num_desired
    ports, num_modes = circuit.impedance.shape[1], circuit.num_modes
    count = count_frequencies(task)
    num_sharing, num_rows = len(modes) // count, modes.shape[1]
    is_realized = circuit.objective == REALIZED
    form = Form(
        np.empty((count, ports, ports), np.complex128),
        np.empty((count, 1 if is_realized else num_modes, ports), np.complex128),
        np.empty((count, num_sharing, num_desired, ports), np.complex128),
        np.empty((count, num_sharing, num_rows - num_desired, ports), np.complex128),
        task.noise_power > 0,
        circuit.is_symmetric,
    )
    scale = unit * (circuit.realized_scale if is_realized else 1.0)
    scale /= np.sqrt(task.noise_power if form.has_rate else task.gain_scale)
    pattern = np.empty(num_modes, np.complex128)
    for g in range(count):
        piece, x = locate(circuit.edges_hz, task.frequency_hz[g * num_sharing])
        impedance, radiation = circuit.impedance[piece], circuit.radiation[piece]
        for port in range(unsigned(ports)):
            for other in range(unsigned(ports)):
                if circuit.is_symmetric and 0 < other < port:  # half as much to fetch
                    form.impedance[g, port, other] = form.impedance[g, other, port]
                else:
                    form.impedance[g, port, other] = entry(impedance, x, port, other)
            for mode in range(unsigned(num_modes)):
                pattern[mode] = entry(radiation, x, port, mode)
            if is_realized:
                form.denominator[g, 0, port] = unit * form.impedance[g, 0, port]
            else:
                for mode in range(num_modes):
                    form.denominator[g, mode, port] = unit * pattern[mode]
            for subcarrier in range(num_sharing):
                for row in range(num_rows):
                    total = 0j
                    for mode in range(num_modes):
                        total += modes[g * num_sharing + subcarrier, row, mode] * pattern[mode]
                    if row < num_desired:
                        form.desired[g, subcarrier, row, port] = total * scale
                    else:
                        form.interference[g, subcarrier, row - num_desired, port] = total * scale
        if is_realized:
            form.denominator[g, 0, 0] += unit * circuit.receiver_ohm
    return form
