"""The score of eight probes: with its gradient for relaxed switches, and without for hard ones.

At each of G frequencies and P tones, for the port currents i,

    SINR = ‖desired i‖² / (‖interference i‖² + ‖denominator i‖²)

and the score is the mean of log₂(1 + SINR), or of the SINR itself when there is no noise power. A
single channel is the smallest case: one frequency, one tone, one desired row and no interferer.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pino_core.physics.relaxation import LARGEST
from pino_core.support.arrays import Bits, Integers
from pino_core.support.jit import fused, tight_kernel, unsigned
from pino_core.support.simd import LANES, Vector, aligned_zeros, fill, load, log1p, store, where
from pino_edge.pino.kernels.elimination import (
    Cells,
    factor,
    get,
    put,
    put_number,
    solve_currents,
    solve_transposed,
    stride_for,
)

Floats = NDArray[Any]
"""float32, or float64 for an antenna that needs it. Complex arrays have the same precision."""

_CURRENTS, _ADJOINT, _DESIRED, _INTERFERENCE, _DENOMINATOR = range(5)


class Matrices(NamedTuple):
    """A problem's form, in the kernels' precision.

    Attributes:
        impedance: (G, Q+1, Q+1).
        denominator: (G, rows, Q+1).
        desired, interference: (G, P, T, Q+1) and (G, P, J, Q+1).
        is_symmetric: whether Z_PP is, as in a reciprocal antenna whose switches are all alike.
    """

    impedance: NDArray[Any]
    denominator: NDArray[Any]
    desired: NDArray[Any]
    interference: NDArray[Any]
    has_rate: bool
    is_symmetric: bool


class Scratch(NamedTuple):
    """Working memory, and the outputs.

    Attributes:
        system: the matrix that is being factored.
        vectors: five of Q+1 cells: the currents, the adjoint, and three parts of its source.
        shorted: (8, Q+1) each probe's number of shorted ports, and then those ports.
        scores: (8,) each probe's.
        slopes: (Q, 8) the score's derivative by each load.
    """

    system: Cells
    vectors: Cells
    shorted: Integers
    scores: Floats
    slopes: Floats


def new_scratch(num_switches: int, dtype: DTypeLike) -> Scratch:
    return Scratch(
        aligned_zeros(((num_switches + 2) ** 2, 2, LANES), dtype),
        aligned_zeros((5, num_switches + 1, 2, LANES), dtype),
        np.zeros((LANES, num_switches + 1), np.int64),
        aligned_zeros((LANES,), dtype),
        aligned_zeros((num_switches, LANES), dtype),
    )


@fused
def _clear(cells: Cells, count: int) -> None:
    for at in range(count):
        put_number(cells, at, 0.0)


@tight_kernel
def _power(rows: NDArray[Any], currents: Cells, slope: Cells, wants_slope: bool) -> Vector:
    """‖rows i‖². If wanted, write half its derivative by i, Σ conj(row i) · row, in `slope`."""
    num_ports = rows.shape[1]
    if wants_slope:
        _clear(slope, num_ports)
    power = fill(currents, 0)
    for r in range(len(rows)):
        real = imag = more_real = more_imag = fill(currents, 0)
        for port in range(num_ports):
            (x, y), entry = get(currents, port), rows[r, port]
            real += x * entry.real
            imag += x * entry.imag
            more_real -= y * entry.imag
            more_imag += y * entry.real
        real, imag = real + more_real, imag + more_imag
        power += real * real + imag * imag
        if wants_slope:
            for port in range(num_ports):
                (x, y), entry = get(slope, port), rows[r, port]
                x += real * entry.real + imag * entry.imag
                y += real * entry.imag - imag * entry.real
                put(slope, port, (x, y))
    return power


@fused
def _add_scaled(target: Cells, source: Cells, weight: Vector) -> None:
    for at in range(0, target.size, LANES):
        store(target, at, load(target, at) + weight * load(source, at))


@tight_kernel
def _add_tones(matrices: Matrices, g: int, scratch: Scratch, wants_slope: bool) -> None:
    """Add frequency g's share to the scores. If wanted, write half its derivative by i."""
    vectors, scores = scratch.vectors, scratch.scores
    currents, source = vectors[_CURRENTS], vectors[_ADJOINT]
    num_tones = matrices.desired.shape[1]
    share = 1 / (len(matrices.desired) * num_tones)
    _clear(source, len(source))
    noise = _power(matrices.denominator[g], currents, vectors[_DENOMINATOR], wants_slope)
    noise_weight = fill(scores, 0)
    for p in range(num_tones):
        signal = _power(matrices.desired[g, p], currents, vectors[_DESIRED], wants_slope)
        rest = noise + _power(
            matrices.interference[g, p], currents, vectors[_INTERFERENCE], wants_slope
        )
        sinr = signal / rest
        if matrices.has_rate:
            weight = share / math.log(2) / (signal + rest)
            store(scores, 0, load(scores, 0) + share / math.log(2) * log1p(sinr))
        else:
            weight = share / rest
            store(scores, 0, load(scores, 0) + share * sinr)
        if wants_slope:
            _add_scaled(source, vectors[_DESIRED], weight)
            _add_scaled(source, vectors[_INTERFERENCE], 0 - weight * sinr)
            noise_weight -= weight * sinr
    if wants_slope:
        _add_scaled(source, vectors[_DENOMINATOR], noise_weight)


@fused
def _zero_if_singular(values: Floats) -> None:
    for at in range(0, values.size, LANES):
        value = load(values, at)
        store(values, at, where((value < LARGEST) & (value > -LARGEST), value, 0))


@tight_kernel
def score_relaxed(matrices: Matrices, loads: Floats, scratch: Scratch) -> None:
    """Write the scores and slopes for resistive `loads` (Q, 8).

    ∂score/∂z_L = −2 Re(λ ⊙ i_P), where (Z_PP + Z_L)ᵀ λ is half of ∂score/∂i_P.
    """
    system, slopes, size = scratch.system, scratch.slopes, len(loads)
    currents, adjoint = scratch.vectors[_CURRENTS], scratch.vectors[_ADJOINT]
    stride = stride_for(size)
    store(scratch.scores, 0, fill(slopes, 0))
    for q in range(size):
        store(slopes, q * LANES, fill(slopes, 0))
    for g in range(len(matrices.impedance)):
        for q in range(size):
            row, at = matrices.impedance[g, q + 1], q * stride
            put_number(system, at + stride - 1, 0.0)
            for j in range(q if matrices.is_symmetric else 0, size):
                put_number(system, at + j, row[unsigned(j + 1)])
            put_number(system, at + size, row[0])
            real, imag = get(system, at + q)
            put(system, at + q, (real + load(loads, q * LANES), imag))
        if size % 2:  # rows are factored in pairs
            for j in range(stride):
                put_number(system, size * stride + j, 1.0 if j == size else 0.0)
        factor(system, size, matrices.is_symmetric)
        solve_currents(system, size, currents)
        _add_tones(matrices, g, scratch, True)
        solve_transposed(system, size, adjoint)
        for q in range(size):
            (a, b), (x, y) = get(adjoint, q + 1), get(currents, q + 1)
            store(slopes, q * LANES, load(slopes, q * LANES) - 2 * (a * x - b * y))
    _zero_if_singular(scratch.scores)


@tight_kernel
def score_coders(matrices: Matrices, coders: Bits, scratch: Scratch) -> None:
    """Write the scores of `coders` (8, Q).

    Open ports carry no current, so each lane takes only its own shorted ones. A lane with fewer
    than the others is padded with the identity.
    """
    system, shorted = scratch.system, scratch.shorted
    currents, packed = scratch.vectors[_CURRENTS], scratch.vectors[_ADJOINT]
    size = 0
    for lane in range(LANES):
        count = 0
        for q in range(coders.shape[1]):
            shorted[lane, unsigned(count + 1)] = q + 1
            count += coders[lane, q] == 0
        shorted[lane, 0] = count
        size = max(size, count)
    stride = stride_for(size)
    store(scratch.scores, 0, fill(system, 0))
    for g in range(len(matrices.impedance)):
        _clear(system, stride * stride)
        for i in range(stride):
            put_number(system, i * stride + i, 1.0)
        for lane in range(LANES):
            ports, count = shorted[lane], shorted[lane, 0]
            for i in range(count):
                row = matrices.impedance[g, unsigned(ports[unsigned(i + 1)])]
                for j in range(i if matrices.is_symmetric else 0, count):
                    at, entry = unsigned(i * stride + j), row[unsigned(ports[unsigned(j + 1)])]
                    system[at, 0, lane], system[at, 1, lane] = entry.real, entry.imag
                at = unsigned(i * stride + size)
                system[at, 0, lane], system[at, 1, lane] = row[0].real, row[0].imag
        factor(system, size, matrices.is_symmetric)
        solve_currents(system, size, packed)
        _clear(currents, len(currents))
        put_number(currents, 0, 1.0)
        for lane in range(LANES):
            for i in range(1, shorted[lane, 0] + 1):
                port = unsigned(shorted[lane, i])
                currents[port, 0, lane] = packed[i, 0, lane]
                currents[port, 1, lane] = packed[i, 1, lane]
        _add_tones(matrices, g, scratch, False)
    _zero_if_singular(scratch.scores)
