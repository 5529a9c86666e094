"""One coder's pattern and Z_in at a scene's subcarriers, by the quickest way that keeps the digits.

Within a piece of the band, both are smooth in frequency. So where subcarriers are dense, the coder
is solved at a few nodes, and a Chebyshev series through those gives the rest. The series is used
only if its last terms show that it has converged, which a sharp resonance prevents.
"""

import numpy as np

from pino_core.physics.direct_solve import Circuit, is_flat, locate, radiate, squared_norm
from pino_core.physics.lane_solve import radiate_lanes
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.jit import kernel, tight_kernel
from pino_core.support.simd import LANES, fill, load, store

_NUM_NODES = 2 * LANES
_LAST_TERMS = 1e-11  # the most that the last two may be, against the first
_MOST_AT_ONCE = 256  # subcarriers, whose outputs then fit in the processor's caches
_LEAST_LANES = 3  # fewer frequencies are solved sooner one by one

_ANGLES = np.pi * (np.arange(_NUM_NODES) + 0.5) / _NUM_NODES
_NODES = np.cos(_ANGLES)
_TO_TERMS = np.cos(np.outer(np.arange(_NUM_NODES), _ANGLES)) * (2 / _NUM_NODES)
_TO_TERMS[0] /= 2


@kernel
def radiate_leading(circuit: Circuit, frequency_hz: Real, coder: Bits) -> Complex:
    """A row for each of the first few frequencies, at least one: the pattern, then Z_in."""
    count, lowest_hz, highest_hz = _leading_run(circuit, frequency_hz)
    outputs = np.empty((count, circuit.radiation.shape[2] + 1), np.complex128)
    if count > _NUM_NODES:
        middle_hz, half_hz = (lowest_hz + highest_hz) / 2, (highest_hz - lowest_hz) / 2
        nodes_hz = np.empty(_NUM_NODES, np.float64)
        for n in range(_NUM_NODES):
            nodes_hz[n] = middle_hz + half_hz * _NODES[n]
        _radiate_each(circuit, nodes_hz, coder, outputs[:_NUM_NODES])
        if _fill_by_series(outputs, frequency_hz, middle_hz, half_hz):
            return outputs
    _radiate_each(circuit, frequency_hz, coder, outputs)
    return outputs


@tight_kernel
def _leading_run(circuit: Circuit, frequency_hz: Real) -> tuple[int, float, float]:
    """How many to take, and their range. Neighbours differ, and a long run is in one piece."""
    count, lowest_hz, highest_hz = 1, frequency_hz[0], frequency_hz[0]
    piece, is_one_piece = locate(circuit.edges_hz, lowest_hz)[0], True
    while count < min(len(frequency_hz), _MOST_AT_ONCE):
        at_hz = frequency_hz[count]
        is_one_piece &= locate(circuit.edges_hz, at_hz)[0] == piece
        fills_lanes = count % LANES and count <= _NUM_NODES
        if at_hz == frequency_hz[count - 1] or not (is_one_piece or fills_lanes):
            break
        count, lowest_hz, highest_hz = count + 1, min(lowest_hz, at_hz), max(highest_hz, at_hz)
    return count, lowest_hz, highest_hz


@kernel
def _radiate_each(circuit: Circuit, frequency_hz: Real, coder: Bits, outputs: Complex) -> None:
    for first in range(0, len(outputs), LANES):
        rows = outputs[first : first + LANES]
        at_hz = frequency_hz[first : first + len(rows)]
        has_lanes = len(rows) >= _LEAST_LANES and not is_flat(circuit)
        if not (has_lanes and radiate_lanes(circuit, at_hz, coder, rows)):
            for n in range(len(rows)):
                rows[n, -1] = radiate(circuit, at_hz[n], coder, rows[n][:-1])


@kernel
def _fill_by_series(outputs: Complex, frequency_hz: Real, middle_hz: float, half_hz: float) -> bool:
    """Replace the nodes' rows, which come first, by every frequency's. False if it cannot."""
    terms = np.empty((_NUM_NODES, outputs.shape[1]), np.complex128)
    weights = np.empty(_NUM_NODES, np.float64)
    real_outputs, real_terms = outputs.view(np.float64), terms.view(np.float64)
    for k in range(_NUM_NODES):
        for n in range(_NUM_NODES):
            weights[n] = _TO_TERMS[k, n]
        _sum_rows(real_outputs, weights, real_terms[k])
    num_modes = terms.shape[1] - 1  # the pattern and Z_in have different units
    if not (_has_converged(terms[:, :num_modes]) and _has_converged(terms[:, num_modes:])):
        return False
    for s in range(len(outputs)):
        x = (frequency_hz[s] - middle_hz) / half_hz
        weights[0], weights[1] = 1, x
        for k in range(2, _NUM_NODES):
            weights[k] = 2 * x * weights[k - 1] - weights[k - 2]
        _sum_rows(real_terms, weights, real_outputs[s])
    return True


@tight_kernel
def _has_converged(terms: Complex) -> bool:
    last = squared_norm(terms[-2]) + squared_norm(terms[-1])
    return last < _LAST_TERMS**2 * squared_norm(terms[0])


@tight_kernel
def _sum_rows(rows: Real, weights: Real, total: Real) -> None:
    width = len(total)
    whole = width - width % LANES
    for column in range(0, whole, LANES):
        sums = fill(total, 0)
        for k in range(_NUM_NODES):
            sums += load(rows, k * width + column) * weights[k]
        store(total, column, sums)
    for column in range(whole, width):
        total[column] = 0
        for k in range(_NUM_NODES):
            total[column] += rows[k, column] * weights[k]
