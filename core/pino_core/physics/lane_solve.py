"""The float64 solve of one coder at up to eight frequencies, one in each vector lane.

It is `direct_solve.radiate` for subcarriers, at a fraction of the cost of each. The lanes cannot
pivot, so it declines the rare coder that meets a small pivot.
"""

import numpy as np

from pino_core.physics.direct_solve import Circuit, entry, list_ports, locate, sum_ports
from pino_core.physics.elimination import factor, solve_currents, stride_for
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.cells import get, put_number
from pino_core.support.jit import kernel, unsigned
from pino_core.support.simd import CELL, LANES, any_lane, fill, where, zeros_like

_MOST_GROWTH = 1e3  # of a row over its pivot: it then costs up to six of sixteen digits


@kernel
def radiate_lanes(circuit: Circuit, frequency_hz: Real, coder: Bits, outputs: Complex) -> bool:
    """For each frequency, write a row of `outputs`: the pattern, then Z_in. False if it cannot."""
    ports = np.empty(len(coder) + 1, np.int64)
    size = list_ports(coder, ports)
    stride = stride_for(size)
    system = zeros_like(frequency_hz, stride * (stride + 1) * CELL)
    for i in range(stride):  # for idle lanes, and for the row that makes up a pair
        put_number(system, i * stride + i, 1.0)
    for lane in range(len(frequency_hz)):
        piece, x = locate(circuit.edges_hz, frequency_hz[lane])
        impedance = circuit.impedance[piece]
        for i in range(size):
            for j in range(i if circuit.is_symmetric else 0, size + 1):
                value = entry(impedance, x, unsigned(ports[i]), unsigned(ports[unsigned(j)]))
                at = (i * stride + j) * CELL + lane
                system[unsigned(at)], system[unsigned(at + LANES)] = value.real, value.imag
    factor(system, size, circuit.is_symmetric)
    growth = fill(system, 0)
    for i in range(size):
        for j in range(i + 1, size + 1):
            re, im = get(system, i * stride + j)
            growth += re * re + im * im
    if any_lane(where(growth < _MOST_GROWTH**2, 0, fill(system, 1)) > 0):
        return False

    solved, currents = system[stride * stride * CELL :], np.empty(size + 1, np.complex128)
    solve_currents(system, size, solved)
    for lane in range(len(frequency_hz)):
        for k in range(size + 1):  # the feed's is solved first, and listed last
            currents[k - 1] = complex(solved[k * CELL + lane], solved[k * CELL + LANES + lane])
        row = outputs[lane]
        row[-1] = sum_ports(circuit, frequency_hz[lane], ports, currents, row[:-1])
    return True
