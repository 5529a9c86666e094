"""The float64 solve of one coder at up to eight frequencies, one in each vector lane.

It is `direct_solve.radiate` for subcarriers, at a fraction of the cost of each. The lanes cannot
pivot, so it declines the rare coder that meets a small pivot.
"""

import numpy as np

from pino_core.physics.direct_solve import Circuit, list_ports, locate
from pino_core.physics.elimination import factor, solve_currents, stride_for
from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_core.support.cells import Pair, get, less_product, put, put_number
from pino_core.support.jit import fused, kernel, tight_kernel, unsigned
from pino_core.support.simd import CELL, LANES, Vector, any_lane, fill, where, zeros_like

_MOST_GROWTH = 1e3  # of a row over its pivot: it then costs up to six of sixteen digits


@kernel
def radiate_lanes(circuit: Circuit, frequency_hz: Real, coder: Bits, outputs: Complex) -> bool:
    """For each frequency, write a row of `outputs`: the pattern, then Z_in. False if it cannot."""
    ports = np.empty(len(coder) + 1, np.int64)
    size = list_ports(coder, ports)
    stride, num_columns = stride_for(size), outputs.shape[1]
    system = zeros_like(frequency_hz, (stride * (stride + 1) + num_columns + 1) * CELL)
    currents = system[stride * stride * CELL :]
    totals, places = currents[stride * CELL :], currents[(stride + num_columns) * CELL :]
    for lane in range(LANES):
        at_hz = frequency_hz[min(lane, len(frequency_hz) - 1)]
        places[lane], places[LANES + lane] = locate(circuit.edges_hz, at_hz)
    pieces, x = get(places, 0)

    for lane in range(LANES):
        if _is_first(places, lane):
            impedance, is_own = circuit.impedance[int(places[lane])], pieces == places[lane]
            for i in range(size):
                for j in range(i if circuit.is_symmetric else 0, size + 1):
                    value = _cubic(impedance, x, ports[i], ports[unsigned(j)])
                    _put_where(is_own, system, i * stride + j, value)
    put_number(system, size * stride + size, 1.0)  # rows are factored in pairs
    factor(system, size, circuit.is_symmetric)
    growth = fill(system, 0)
    for i in range(size):
        for j in range(i + 1, size + 1):
            re, im = get(system, i * stride + j)
            growth += re * re + im * im
    if any_lane(where(growth < _MOST_GROWTH**2, 0, fill(system, 1)) > 0):
        return False
    solve_currents(system, size, currents)

    for lane in range(LANES):
        if _is_first(places, lane):
            _radiate(circuit, int(places[lane]), ports[: size + 1], currents, places, totals)
    for column in range(num_columns):
        for lane in range(len(frequency_hz)):
            at = column * CELL + lane
            outputs[lane, column] = -complex(totals[at], totals[at + LANES])
    return True


@tight_kernel
def _radiate(
    circuit: Circuit, piece: int, ports: Integers, currents: Real, places: Real, totals: Real
) -> None:
    """Take the outputs of the lanes that lie in one piece of the band from `totals`."""
    impedance, radiation, (pieces, x) = (
        circuit.impedance[piece],
        circuit.radiation[piece],
        get(places, 0),
    )
    num_modes = radiation.shape[2]
    for k, port in enumerate(ports):
        re, im = get(currents, (k + 1) % len(ports))  # the feed's comes first
        current = where(pieces == piece, re, 0), where(pieces == piece, im, 0)
        for mode in range(num_modes):
            put(
                totals,
                mode,
                less_product(get(totals, mode), _cubic(radiation, x, port, mode), current),
            )
        put(
            totals,
            num_modes,
            less_product(get(totals, num_modes), _cubic(impedance, x, 0, port), current),
        )


@fused
def _is_first(pieces: Real, lane: int) -> bool:
    """Whether no earlier lane is in the same piece of the band."""
    count = 0
    for other in range(lane):
        count += pieces[other] == pieces[lane]
    return count == 0


@fused
def _cubic(terms: Complex, x: Vector, i: int, j: int) -> Pair:
    row, column = unsigned(i), unsigned(j)
    a, b = terms[0, row, column], terms[1, row, column]
    c, d = terms[2, row, column], terms[3, row, column]
    return (
        ((x * d.real + c.real) * x + b.real) * x + a.real,
        ((x * d.imag + c.imag) * x + b.imag) * x + a.imag,
    )


@fused
def _put_where(mask: Vector, cells: Real, at: int, value: Pair) -> None:
    re, im = get(cells, at)
    put(cells, at, (where(mask, value[0], re), where(mask, value[1], im)))
