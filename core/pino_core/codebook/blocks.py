"""Responses in 8 bits, eight to a block, and their scores on a channel or a scene.

A response w has the gain |c · w|² on a channel's modes c. The channel is rounded to 16 bits, so the
sum is one of integers. A scene's score is its rate, with each subcarrier's response taken from the
nearest frequency that has blocks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.physics.direct_solve import squared_norm
from pino_core.physics.task import Task
from pino_core.support.arrays import Complex, Integers, Real, Single
from pino_core.support.jit import fused, kernel, signed, tight_kernel, unsigned
from pino_core.support.simd import (
    CELL,
    LANES,
    Vector,
    add_pairs,
    aligned_zeros,
    any_lane,
    log1p,
    num_blocks,
    splat,
    store,
    to_single,
)

Blocks = NDArray[np.int8]
"""(..., blocks, dimensions, 8, 2) the real and imaginary part of each of eight responses."""

Factors = NDArray[np.int16]
"""(..., dimensions, 4) re, −im, im and re of a rounded channel, as a complex product needs them."""

_ROUNDED_NORM = 32_767.0


def quantise(responses: Complex, scale: float) -> NDArray[np.int8]:
    """(N, dimensions, 2) the parts of `responses`, with ±`scale` as ±127."""
    parts = np.stack([responses.real, responses.imag], axis=-1) * (127 / scale)
    rounded: NDArray[np.int8] = np.rint(parts.clip(-127, 127)).astype(np.int8)
    return rounded


def to_blocks(rows: NDArray[np.int8]) -> Blocks:
    """Lay quantised rows out for scanning, padded with zeros."""
    blocks = aligned_zeros((num_blocks(len(rows)), rows.shape[1], LANES, 2), np.int8)
    pairs, slots = rows.view(np.int16), blocks.view(np.int16)  # which NumPy moves in one piece
    for lane in range(LANES):
        slots[: len(rows[lane::LANES]), :, lane] = pairs[lane::LANES]
    return blocks


class Queries(NamedTuple):
    """A task's channels under each symmetry, ready to meet quantised responses.

    Attributes:
        factors: (symmetries, subcarriers, T + J, dimensions, 4).
        weights: (symmetries, subcarriers, T + J) what restores each rounded channel's power.
        nearest: (subcarriers,) each one's nearest frequency that has blocks.
        noise: in the unit of the weighted powers; 0 if the goal is the summed power.
        unwanted: what a unit response hears of the interferers.
    """

    factors: Factors
    weights: Single
    nearest: Integers
    num_desired: int
    noise: float
    unwanted: float


@kernel
def new_queries(task: Task, images: Complex, frequency_hz: Real, step: float) -> Queries:
    """`images`, `frequency_hz` and `step` are as an `Index` has them."""
    num_symmetries, dimensions, num_modes = images.shape
    modes = task.modes[0]
    count, num_rows, _ = modes.shape
    unit, nearest = 1e-300, np.empty(count, np.int64)
    for s in range(count):
        nearest[s] = 0
        for n in range(1, len(frequency_hz)):
            nearest[s] += 2 * task.frequency_hz[s] > frequency_hz[n - 1] + frequency_hz[n]
        for row in range(num_rows):
            unit += squared_norm(modes[s, row])
    factors = np.empty((num_symmetries, count, num_rows, dimensions, 4), np.int16)
    weights = np.empty((num_symmetries, count, num_rows), np.float32)
    channel, unwanted = np.empty(dimensions, np.complex128), 0.0
    for symmetry in range(num_symmetries):
        for s in range(count):
            for row in range(num_rows):
                for dimension in range(unsigned(dimensions)):
                    total = 0j
                    for mode in range(unsigned(num_modes)):
                        total += images[symmetry, dimension, mode] * modes[s, row, mode]
                    channel[dimension] = total
                share = _round_channel(channel, factors[symmetry, s, row]) / unit
                weights[symmetry, s, row] = share / _ROUNDED_NORM**2
                unwanted += share * (row >= task.num_desired)
    unwanted /= num_symmetries * count * dimensions * step**2
    noise = task.noise_power / unit / step**2
    return Queries(factors, weights, nearest, task.num_desired, noise, unwanted)


@tight_kernel
def _round_channel(channel: Complex, factors: Factors) -> float:
    """Write its factors at a fixed norm, which no sum can overflow, and return its own power."""
    power = squared_norm(channel)
    scale = _ROUNDED_NORM / np.sqrt(power) if power > 0 else 0.0
    for d in range(unsigned(len(channel))):
        re, im = int(scale * channel[d].real), int(scale * channel[d].imag)
        factors[d, 0], factors[d, 1], factors[d, 2], factors[d, 3] = re, -im, im, re
    return power


@fused
def _power(blocks: Blocks, block: int, factors: Factors, channel: int) -> Vector:
    """|c · w|² for one block and one channel, each numbered across all of its leading axes."""
    dimensions = factors.shape[-2]
    re = im = splat(np.int32(0))
    for d in range(dimensions):
        at, own = (block * dimensions + d) * CELL, (channel * dimensions + d) * 4
        re, im = (
            add_pairs(blocks, at, factors, own, re),
            add_pairs(blocks, at, factors, own + 2, im),
        )
    x, y = to_single(re), to_single(im)
    return x * x + y * y


@tight_kernel
def score_blocks(
    blocks: Blocks, first: int, queries: Queries, symmetry: int, noise: float, scores: Single
) -> None:
    """Fill `scores` with those of the blocks from `first` on. `blocks` has a frequency axis."""
    factors, weights = queries.factors[symmetry], queries.weights[symmetry]
    for n in range(len(scores) // LANES):
        if weights.size == 1:
            score = _power(blocks, queries.nearest[0] * blocks.shape[1] + first + n, factors, 0)
        else:
            score = _score_scene(blocks, first + n, queries, symmetry, noise)
        store(scores, n * LANES, score)


@fused
def _score_scene(
    blocks: Blocks, block: int, queries: Queries, symmetry: int, noise: float
) -> Vector:
    factors, weights = queries.factors[symmetry], queries.weights[symmetry]
    count, num_rows = weights.shape
    total = excess = splat(np.float32(0))
    for s in range(unsigned(count)):
        own = queries.nearest[s] * blocks.shape[1] + block
        signal, rest = splat(np.float32(0)), splat(np.float32(noise))
        for row in range(unsigned(num_rows)):
            heard = weights[s, row] * _power(
                blocks, own, factors, signed(s) * num_rows + signed(row)
            )
            if signed(row) < queries.num_desired:
                signal += heard
            else:
                rest += heard
        if noise == 0:
            total += signal
            continue
        # Π(1 + ratio) − 1, so that three subcarriers share a logarithm
        excess += signal / rest * (excess + 1)
        if signed(s) % 3 == 2 or signed(s) == count - 1:
            total += excess if count == 1 else log1p(excess)
            excess = splat(np.float32(0))
    return total


@kernel
def best_responses(blocks: Blocks, channels: Complex) -> tuple[Integers, Real]:
    """For each of `channels` (N, dimensions), the number of the best response, and its gain."""
    numbers, gains = np.zeros(len(channels), np.int64), np.zeros(len(channels), np.float64)
    factors, lanes = np.empty((channels.shape[1], 4), np.int16), np.empty(LANES, np.float32)
    for n in range(len(channels)):
        power, best = _round_channel(channels[n], factors), np.float32(0)
        for block in range(len(blocks)):
            scores = _power(blocks, block, factors, 0)
            if any_lane(scores > best):
                store(lanes, 0, scores)
                for lane in range(LANES):
                    if lanes[lane] > best:
                        best, numbers[n] = lanes[lane], block * LANES + lane
        gains[n] = best * power / _ROUNDED_NORM**2
    return numbers, gains
