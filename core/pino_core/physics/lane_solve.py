"""The float64 solve of one coder at up to eight frequencies, one in each vector lane.

It is `direct_solve.radiate` for subcarriers, at a fraction of the cost of each. The lanes share
their pivots, since their matrices differ little, and each pivot is the best in its worst lane.
"""

import numpy as np

from pino_core.physics.direct_solve import Circuit, locate
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.jit import fused, kernel, tight_kernel
from pino_core.support.simd import (
    CELL,
    LANES,
    Vector,
    fill,
    largest,
    load,
    store,
    where,
    zeros_like,
)

# Costs, in solves of a flat circuit: of one frequency inside a band, of eliminating in lanes, and
# of evaluating one piece of the band in them.
_SINGLE_COST, _LANES_COST, _PIECE_COST = 1.3, 2.8, 0.6

_Pair = tuple[Vector, Vector]


@tight_kernel
def next_solve(circuit: Circuit, frequency_hz: Real) -> tuple[int, float]:
    """How many of the leading frequencies to solve at once, and the cost. They all differ."""
    if circuit.impedance.shape[1] == 1:
        return 1, 1.0
    count, cost, piece = 0, _LANES_COST, -1
    while count < min(len(frequency_hz), LANES):
        if count and frequency_hz[count] == frequency_hz[count - 1]:
            break
        last, piece = piece, locate(circuit.edges_hz, frequency_hz[count])[0]
        count, cost = count + 1, cost + _PIECE_COST * (piece != last)
    return (count, cost) if cost < count * _SINGLE_COST else (1, _SINGLE_COST)


@kernel
def radiate_lanes(circuit: Circuit, frequency_hz: Real, coder: Bits, outputs: Complex) -> None:
    """For each of up to eight frequencies, write a row of `outputs`: the pattern, then Z_in."""
    ports = np.zeros(len(coder) + 1, np.int64)  # the shorted ports, then the feed
    size = 0
    for switch in range(len(coder)):
        ports[size] = (switch + 1) * (coder[switch] == 0)
        size += coder[switch] == 0
    stride, num_modes = (size + 1) * CELL, circuit.radiation.shape[3]
    currents, places = size * stride, (size + 1) * stride  # offsets past the system's rows
    totals = places + CELL
    cells = zeros_like(frequency_hz, totals + (num_modes + 1) * CELL)
    for lane in range(LANES):
        at_hz = frequency_hz[min(lane, len(frequency_hz) - 1)]
        cells[places + lane], cells[places + LANES + lane] = locate(circuit.edges_hz, at_hz)
    pieces, x = _get(cells, places)

    for lane in range(LANES):
        piece = int(cells[places + lane])
        if lane == 0 or piece != cells[places + lane - 1]:
            impedance, is_own = circuit.impedance[piece], pieces == piece
            for i in range(size):
                for j in range(size + 1):
                    value = _cubic(impedance, x, ports[i], ports[j])
                    _put_where(is_own, cells, i * stride + j * CELL, value)
    _eliminate(cells, size)
    _put(cells, currents + size * CELL, (fill(cells, 1), fill(cells, 0)))
    for k in range(size - 1, -1, -1):
        total = (fill(cells, 0), fill(cells, 0))
        for at in range((k + 1) * CELL, stride, CELL):
            total = _less(total, _get(cells, k * stride + at), _get(cells, currents + at))
        _put(cells, currents + k * CELL, total)

    for lane in range(LANES):
        piece = int(cells[places + lane])
        if lane == 0 or piece != cells[places + lane - 1]:
            impedance, radiation = circuit.impedance[piece], circuit.radiation[piece]
            for column in range(num_modes + 1):
                total = (fill(cells, 0), fill(cells, 0))
                for k in range(size + 1):
                    if column < num_modes:
                        factor = _cubic(radiation, x, ports[k], column)
                    else:
                        factor = _cubic(impedance, x, 0, ports[k])
                    total = _less(total, factor, _get(cells, currents + k * CELL))
                _put_where(pieces == piece, cells, totals + column * CELL, total)
    for column in range(num_modes + 1):
        for lane in range(len(frequency_hz)):
            at = totals + column * CELL + lane
            outputs[lane, column] = -complex(cells[at], cells[at + LANES])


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


@fused
def _put_where(mask: Vector, cells: Real, at: int, value: _Pair) -> None:
    re, im = _get(cells, at)
    _put(cells, at, (where(mask, value[0], re), where(mask, value[1], im)))
