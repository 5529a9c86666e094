"""From pilots at a piece's subcarriers to their values at its few nodes, with less noise."""

import math
from typing import NamedTuple

import numpy as np

from pino_core.estimation.alignment import phasor
from pino_core.physics.direct_solve import power
from pino_core.support.arrays import Complex, Integers, Real
from pino_core.support.jit import kernel

_CHANCE_RESIDUAL = 1.3  # of the noise: a residual up to this is no sign of a poor fit


class Pieces(NamedTuple):
    """N pieces of a band, each with L subcarriers and G nodes.

    Attributes:
        subcarriers: (N, L) their places among all that were sent, by rising frequency.
        position, node_position: (N, L) and (N, G), from −1 to 1 across the piece.
        spacing: (N,) the usual difference in position between neighbouring subcarriers.
        functions: (N, L, G) orthonormal functions of frequency, which span the short delays.
        at_nodes: (N, G, G) the functions' values at each node.
    """

    subcarriers: Integers
    position: Real
    node_position: Real
    spacing: Real
    functions: Real
    at_nodes: Real


class Smoothed(NamedTuple):
    """P pilots at the G nodes of a piece.

    Attributes:
        values: (P × G, columns), each pilot's nodes in turn.
        noise: (P × G,) what the fit keeps of the noise, and what it misses of the channel.
        energy, residual: a subcarrier's mean power, in the pilots and in what the fit leaves.
    """

    values: Complex
    noise: Real
    energy: float
    residual: float


@kernel
def mean_fit(pieces: Pieces, values: Complex, noise_power: float) -> tuple[float, float]:
    """The `energy` and `residual` that `smooth` finds, as means over the pieces."""
    count, energy, residual = len(pieces.spacing), 0.0, 0.0
    for piece in range(count):
        fit = smooth(pieces, piece, values, noise_power, 1)
        energy, residual = energy + fit.energy, residual + fit.residual
    return energy / count, residual / count


@kernel
def smooth(
    pieces: Pieces, piece: int, values: Complex, noise_power: float, centring: int
) -> Smoothed:
    """Fit the functions to each pilot, about its own mean delay.

    Args:
        values: (S, columns, P).
        centring: the pilots, counted in runs of this many, lose their run's mean delay. 0: none do.
    """
    subcarriers, position = pieces.subcarriers[piece], pieces.position[piece]
    functions, at_nodes = pieces.functions[piece], pieces.at_nodes[piece]
    spacing = pieces.spacing[piece]
    (length, num_nodes), (_, num_columns, count) = functions.shape, values.shape
    lags = np.zeros((2, count), np.complex128)  # each pilot's, and then each run's
    for s in range(1, length):
        if position[s] - position[s - 1] < 1.1 * spacing:
            for column in range(num_columns):
                for p in range(count):
                    lag = (
                        values[subcarriers[s], column, p]
                        * values[subcarriers[s - 1], column, p].conjugate()
                    )
                    lags[0, p] += lag
                    if centring:
                        lags[1, p // centring] += lag

    heard = np.zeros((count * num_nodes, num_columns), np.complex128)
    noise = np.zeros(count * num_nodes)
    energy = residual = 0.0
    for p in range(count):
        own, common = lags[0, p], lags[1, p // max(centring, 1)]
        slope = math.atan2(own.imag, own.real) / spacing
        kept = slope - math.atan2(common.imag, common.real) / spacing
        weights = np.zeros((num_columns, num_nodes), np.complex128)
        turn, next_turn, left = 0j, phasor(-slope * spacing), 0.0
        for s in range(length):
            is_regular = s > 0 and abs(position[s] - position[s - 1] - spacing) < 1e-9
            turn = turn * next_turn if is_regular else phasor(-slope * position[s])
            for column in range(num_columns):
                value = turn * values[subcarriers[s], column, p]
                left += power(value)
                for k in range(num_nodes):
                    weights[column, k] += complex(
                        functions[s, k] * value.real, functions[s, k] * value.imag
                    )
        energy += left / (length * num_columns * count)
        for column in range(num_columns):
            for k in range(num_nodes):
                left -= power(weights[column, k])
        left = left / ((length - num_nodes) * num_columns) if length > num_nodes else 0.0
        residual += left / count
        for g in range(num_nodes):
            r, turn = p * num_nodes + g, phasor(kept * pieces.node_position[piece, g])
            noise[r] = max(left - _CHANCE_RESIDUAL * noise_power, 0.0)
            for k in range(num_nodes):
                noise[r] += noise_power * at_nodes[g, k] ** 2
                for column in range(num_columns):
                    heard[r, column] += turn * at_nodes[g, k] * weights[column, k]
    return Smoothed(heard, noise, energy, residual)
