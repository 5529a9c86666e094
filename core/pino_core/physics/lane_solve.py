"""The float64 solve of one coder at up to eight nearby frequencies, one in each vector lane.

It is `direct_solve.radiate` for dense subcarriers, at a fraction of the cost of each. The lanes lie
in one piece of the band and share their pivots, since their matrices differ little.
"""

import numpy as np

from pino_core.physics.direct_solve import Circuit, locate
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.jit import fused, kernel, tight_kernel
from pino_core.support.simd import CELL, LANES, Vector, fill, largest, load, store, zeros_like

LEAST_LANES = 3
"""Fewer frequencies than this are solved faster one by one."""

_Pair = tuple[Vector, Vector]


@tight_kernel
def num_nearby(circuit: Circuit, frequency_hz: Real) -> int:
    """How many of the leading frequencies, up to eight, differ and lie in one piece."""
    piece, count = locate(circuit.edges_hz, frequency_hz[0])[0], 1
    while count < min(len(frequency_hz), LANES) and frequency_hz[count] != frequency_hz[count - 1]:
        if locate(circuit.edges_hz, frequency_hz[count])[0] != piece:
            break
        count += 1
    return count if circuit.impedance.shape[1] > 1 else 1


@kernel
def radiate_nearby(circuit: Circuit, frequency_hz: Real, coder: Bits, outputs: Complex) -> None:
    """For each of `num_nearby` frequencies, write a row of `outputs`: the pattern, then Z_in."""
    ports = np.zeros(len(coder) + 1, np.int64)  # the shorted ports, then the feed
    size = 0
    for switch in range(len(coder)):
        ports[size] = (switch + 1) * (coder[switch] == 0)
        size += coder[switch] == 0
    stride, piece = (size + 1) * CELL, 0
    currents, spare = size * stride, (size + 1) * stride  # offsets past the system's rows
    cells = zeros_like(frequency_hz, spare + CELL)
    for lane in range(LANES):
        at_hz = frequency_hz[min(lane, len(frequency_hz) - 1)]
        piece, cells[spare + lane] = locate(circuit.edges_hz, at_hz)
    x, impedance, radiation = load(cells, spare), circuit.impedance[piece], circuit.radiation[piece]
    for i in range(size):
        for j in range(size + 1):
            _put(cells, i * stride + j * CELL, _cubic(impedance, x, ports[i], ports[j]))
    _eliminate(cells, size)
    _put(cells, currents + size * CELL, (fill(cells, 1), fill(cells, 0)))
    for k in range(size - 1, -1, -1):
        total = (fill(cells, 0), fill(cells, 0))
        for at in range((k + 1) * CELL, stride, CELL):
            total = _less(total, _get(cells, k * stride + at), _get(cells, currents + at))
        _put(cells, currents + k * CELL, total)
    num_modes = radiation.shape[2]
    for column in range(num_modes + 1):
        total = (fill(cells, 0), fill(cells, 0))
        for k in range(size + 1):
            if column < num_modes:
                factor = _cubic(radiation, x, ports[k], column)
            else:
                factor = _cubic(impedance, x, 0, ports[k])
            total = _less(total, factor, _get(cells, currents + k * CELL))
        _put(cells, spare, total)
        for lane in range(len(frequency_hz)):
            outputs[lane, column] = -complex(cells[spare + lane], cells[spare + LANES + lane])


@tight_kernel
def _eliminate(cells: Real, size: int) -> None:
    """Gaussian elimination with row pivoting, to a unit upper triangle. NaN if singular."""
    stride = (size + 1) * CELL
    for k in range(size):
        own, chosen, weakest = k * stride + k * CELL, k * stride + k * CELL, 0.0
        for at in range(own, size * stride, stride):
            re, im = _get(cells, at)
            candidate = -largest(0 - re * re - im * im)  # the pivot in its worst lane
            if candidate > weakest:
                chosen, weakest = at, candidate
        re, im = _get(cells, chosen)
        inverse = -1 / (re * re + im * im)
        scale, zero = (re * inverse, 0 - im * inverse), fill(cells, 0)
        length = stride - k * CELL
        for at in range(0, length, CELL):
            value = _get(cells, chosen + at)
            _put(cells, chosen + at, _get(cells, own + at))
            _put(cells, own + at, _less((zero, zero), value, scale))
        for row in range(own + stride, size * stride, stride):
            factor = _get(cells, row)
            for at in range(CELL, length, CELL):
                _put(cells, row + at, _less(_get(cells, row + at), factor, _get(cells, own + at)))


@fused
def _cubic(terms: Complex, x: Vector, i: int, j: int) -> _Pair:
    row, column = np.uint64(i), np.uint64(j)
    a, b = terms[0, row, column], terms[1, row, column]
    c, d = terms[2, row, column], terms[3, row, column]
    return (
        ((x * d.real + c.real) * x + b.real) * x + a.real,
        ((x * d.imag + c.imag) * x + b.imag) * x + a.imag,
    )


@fused
def _less(total: _Pair, a: _Pair, b: _Pair) -> _Pair:
    """total − a·b."""
    return total[0] - a[0] * b[0] + a[1] * b[1], total[1] - a[0] * b[1] - a[1] * b[0]


@fused
def _get(cells: Real, at: int) -> _Pair:
    return load(cells, at), load(cells, at + LANES)


@fused
def _put(cells: Real, at: int, value: _Pair) -> None:
    store(cells, at, value[0])
    store(cells, at + LANES, value[1])
