"""A channel from the magnitudes of its pilots alone, by alternating projection.

Given the pilots' phases, the Kalman update gives the channel; given the channel, each pilot's best
phase is that of w·c. Taking the two in turn never raises the misfit, but it has local minima, so
many starts run side by side, one in each vector lane.
"""

import numpy as np

from pino_core.support.arrays import Complex, Integers, Real
from pino_core.support.clock import read_clock
from pino_core.support.jit import kernel, tight_kernel
from pino_core.support.simd import LANES, load, store

_NUM_LANES = 32
_NUM_ROUNDS, _LEAST_ROUNDS = 100, 10
_PRODUCTS_A_MOVE = 1000  # complex multiply-adds here that take as long as a move of the search

_START_PHASES = np.exp(2j * np.pi * np.random.default_rng(0).random(1021))


@tight_kernel
def _multiply(matrix: Complex, vectors: Real, offset: Complex, products: Real) -> None:
    """products = offset + matrix · vectors, in each lane. An empty offset is zero."""
    rows, columns = matrix.shape
    for row in range(rows):
        start = offset[row] if len(offset) else 0j
        for lane in range(_NUM_LANES):
            products[0, row, lane], products[1, row, lane] = start.real, start.imag
        for lane in range(0, _NUM_LANES, LANES):
            real, imaginary = row * _NUM_LANES + lane, (rows + row) * _NUM_LANES + lane
            total_re, total_im = load(products, real), load(products, imaginary)
            for column in range(columns):
                factor = matrix[row, column]
                re = load(vectors, column * _NUM_LANES + lane)
                im = load(vectors, (columns + column) * _NUM_LANES + lane)
                total_re = total_re + (factor.real * re - factor.imag * im)
                total_im = total_im + (factor.real * im + factor.imag * re)
            store(products, real, total_re)
            store(products, imaginary, total_im)


@kernel
def retrieve(
    responses: Complex,
    magnitudes: Complex,
    noise: float,
    covariance: Complex,
    mean: Complex,
    clock: Integers,
    deadline_ns: int,
) -> float:
    """Replace the prior `mean` by the estimate, and return the squared Mahalanobis innovation.

    Args:
        responses: (P, modes).
        magnitudes: (P,) in the real parts.
        covariance: (modes, modes) the posterior one, had the phases been measured.
    """
    count, size = responses.shape
    lanes = _NUM_LANES
    gain = np.zeros((size, count), np.complex128)
    predicted = np.zeros(count, np.complex128)
    for p in range(count):
        for i in range(size):
            predicted[p] += responses[p, i] * mean[i]
            for j in range(size):
                gain[i, p] += covariance[i, j] * responses[p, j].conjugate() * (1 / noise)

    # Each holds real parts and then imaginary parts. Lane 0 starts from the prior's phases.
    fitted, modes = np.empty((2, count, lanes)), np.empty((2, size, lanes))
    innovation = np.empty((2, count, lanes))
    for p in range(count):
        for lane in range(lanes):
            start = _START_PHASES[(p * lanes + lane) % len(_START_PHASES)]
            if lane == 0 and predicted[p] != 0:
                start = predicted[p]
            fitted[0, p, lane], fitted[1, p, lane] = start.real, start.imag

    moves = 2 * count * size * lanes // _PRODUCTS_A_MOVE + 1
    for done in range(1, _NUM_ROUNDS + 1):
        for p in range(count):
            magnitude, expected = magnitudes[p].real, predicted[p]
            for lane in range(lanes):
                re, im = fitted[0, p, lane], fitted[1, p, lane]
                scale = magnitude / np.sqrt(re * re + im * im + 1e-300)
                innovation[0, p, lane] = re * scale - expected.real
                innovation[1, p, lane] = im * scale - expected.imag
        _multiply(gain, innovation, mean, modes)
        _multiply(responses, modes, predicted[:0], fitted)
        if read_clock(clock, moves) >= deadline_ns and done >= _LEAST_ROUNDS:
            break

    best, least = 0, np.inf
    for lane in range(lanes):
        length = 0.0
        for p in range(count):
            new = complex(innovation[0, p, lane], innovation[1, p, lane])
            left = new + predicted[p] - complex(fitted[0, p, lane], fitted[1, p, lane])
            length += (new.conjugate() * left).real / noise
        if length < least:
            best, least = lane, length
    for i in range(size):
        mean[i] = complex(modes[0, i, best], modes[1, i, best])
    return least
