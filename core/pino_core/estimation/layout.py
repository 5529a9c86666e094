"""How a link's band is cut into pieces, and at which nodes each piece is followed.

Pilots vary smoothly across a piece, so its few nodes tell all of it. The longer the delays, the
narrower the pieces must be. Pilots that are not smooth at all, or that need more pieces than there
is time for, are followed at a sample of their subcarriers.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from pino_core.estimation.responses import Modes
from pino_core.estimation.smoothing import Pieces, mean_fit
from pino_core.support.arrays import Complex, Integers, Real
from pino_core.support.clock import NEVER_NS

MAX_NODES = 32
"""On a link's whole band."""

_LEAST_NODES = 4  # for a piece to be smoothed
_MOST_STATE = 200  # the cost of a track grows as the square of its state
_MOST_COVARIANCE_VALUES = 2**18  # for each transmitter
_SPARE_SUBCARRIERS = 4  # beyond its nodes, for a piece to show whether it is smooth
_DELAY_STEP = 0.6  # between the functions' delays, in cycles across the piece
_ROUGH = 0.1  # of the pilots' power: if the narrowest pieces leave more, they are not smooth
_SLACK = 2.0  # times the noise: what a good fit may leave besides
_OUTGROWN = 0.02  # of the pilots' power: leaving this much more asks for another layout


class Layout(NamedTuple):
    """Pieces, in an order such that the first few also span the band.

    Attributes:
        node_hz: (N, G) the nodes' frequencies.
        tolerance: the share of the pilots' power, beyond the noise, that smoothing may leave.
        review_ns: with this much time for each transmitter, a finer layout may be found.
    """

    pieces: Pieces
    node_hz: Real
    num_modes: int
    tolerance: float = 0.0
    review_ns: int = 0

    def is_outgrown(self, energy: float, residual: float, noise_power: float) -> bool:
        return residual > 2 * _SLACK * noise_power + (2 * self.tolerance + _OUTGROWN) * energy

    def is_like(self, other: "Layout") -> bool:
        return self.num_modes == other.num_modes and np.array_equal(self.node_hz, other.node_hz)


class Needs(NamedTuple):
    """What a layout must allow for.

    Attributes:
        unfollowed: the share of a pilot's power that the modes which a piece leaves out may carry.
        is_separate: whether each pilot has its own phase, which takes several nodes to find.
        time_ns: what an update may spend on each transmitter.
    """

    modes: Modes
    noise_power: float
    unfollowed: float
    is_separate: bool
    time_ns: int


class _Grade(NamedTuple):
    """How finely a piece is followed.

    Attributes:
        unfollowed, fit: the shares of the pilots' power that may be left to other modes, and that
            smoothing may leave however low the noise is.
    """

    num_nodes: int
    node_spacing_hz: float
    unfollowed: float
    fit: float


_FINE, _COARSE = _Grade(8, 2.6e6, 3e-4, 1e-3), _Grade(6, 3.5e6, 2e-3, 1e-2)


def choose_layout(frequency_hz: Real, used: Integers, values: Complex, needs: Needs) -> Layout:
    """The widest pieces that fit pilots (S, 1, P); or else a sample of the subcarriers.

    `used` are the subcarriers that carry pilots, by rising frequency.
    """
    grade, num_modes = _FINE, needs.modes.count_for(min(needs.unfollowed, _FINE.unfollowed))
    fine_ns = _cost_ns(_FINE.num_nodes, num_modes)
    if needs.time_ns < fine_ns:
        grade, num_modes = _COARSE, needs.modes.count_for(_COARSE.unfollowed)
    num_nodes = min(grade.num_nodes, _MOST_STATE // (4 * num_modes) * 2, len(used))
    grade, key = grade._replace(num_nodes=num_nodes), frequency_hz.tobytes()
    span_hz = frequency_hz[used[-1]] - frequency_hz[used[0]]
    count = max(1, math.ceil(span_hz / (grade.node_spacing_hz * max(num_nodes, 1))))
    layout = _smooth_layout(key, used, values, needs.noise_power, count, grade, num_modes)
    if num_nodes < 2 or (layout is None and not needs.is_separate):
        return _cut(key, used.tobytes(), len(used), 1, 1, len(needs.modes.basis))
    affordable = max(1, needs.time_ns // _cost_ns(num_nodes, num_modes))
    if layout is not None and len(layout.node_hz) <= affordable:
        return layout._replace(review_ns=fine_ns if needs.time_ns < fine_ns else NEVER_NS)
    count = min(count if layout is None else affordable, affordable, len(used) // num_nodes)
    sample = used[_spread(len(used), count * num_nodes)].tobytes()
    sampled = _cut(key, sample, count, num_nodes, num_nodes, num_modes)
    return sampled._replace(review_ns=0 if layout is None else fine_ns * len(layout.node_hz))


def _cost_ns(num_nodes: int, num_modes: int) -> int:
    """Of a piece on a nominal processor. It sizes a layout, and never says when to stop."""
    return 20 * min(2 * num_nodes * num_modes, _MOST_STATE) ** 2


def _smooth_layout(
    frequencies: bytes,
    used: Integers,
    values: Complex,
    noise_power: float,
    count: int,
    grade: _Grade,
    num_modes: int,
) -> Layout | None:
    """Of `count` pieces, twice as many, and so on, the first that fits. None if none does."""
    keys, num_nodes = (frequencies, used.tobytes()), grade.num_nodes
    tried: list[tuple[Layout, float]] = []
    energy = 0.0
    while num_nodes >= _LEAST_NODES and len(used) // count >= num_nodes + _SPARE_SUBCARRIERS:
        layout = _cut(*keys, count, len(used) // count, num_nodes, num_modes)
        energy, residual = mean_fit(layout.pieces, values, noise_power)
        if not tried and residual <= _SLACK * noise_power + grade.fit * energy:
            return layout
        tried.append((layout, residual))
        count *= 2
    # What the best fit leaves is noise, whatever the caller says of it.
    floor = max(noise_power, min((residual for _, residual in tried), default=math.inf))
    if floor - noise_power > _ROUGH * energy:
        return None
    layout = next(each for each, left in tried if left <= _SLACK * floor + grade.fit * energy)
    return layout._replace(tolerance=grade.fit + _SLACK * (floor - noise_power) / energy)


def _spread(count: int, wanted: int) -> Integers:
    """`wanted` places among `count`, evenly spaced."""
    return (2 * np.arange(wanted) + 1) * count // (2 * wanted)


@functools.lru_cache(maxsize=32)
def _cut(
    frequencies: bytes, places: bytes, count: int, length: int, num_nodes: int, num_modes: int
) -> Layout:
    """`count` pieces of `length` subcarriers, or as many of them as a link may hold."""
    frequency_hz, used = np.frombuffer(frequencies), np.frombuffer(places, np.int64)
    most = min(MAX_NODES // num_nodes, _MOST_COVARIANCE_VALUES // (2 * num_nodes * num_modes) ** 2)
    starts = np.linspace(0, len(used) - length, count).round().astype(np.int64)
    starts = starts[_spread(count, min(count, max(most, 1)))]
    golden = (0.4 + 0.618034 * np.arange(len(starts))) % 1  # each falls in a widest gap
    subcarriers = used[starts[golden.argsort().argsort(), None] + np.arange(length)]

    at_hz = frequency_hz[subcarriers]
    places_of_nodes = (np.arange(num_nodes) + 0.5) * length / num_nodes - 0.5
    node_hz = np.array([np.interp(places_of_nodes, np.arange(length), row) for row in at_hz])
    middle_hz = (at_hz[:, :1] + at_hz[:, -1:]) / 2
    half_hz = np.maximum(at_hz[:, -1:] - middle_hz, 1e-3)
    position, node_position = (at_hz - middle_hz) / half_hz, (node_hz - middle_hz) / half_hz
    if length == num_nodes:
        # A sample has no neighbours to show a mean delay, so its slopes are sought twice as far.
        spacing, node_position = np.full(len(at_hz), 1e-6), 2 * node_position
        position, functions = node_position, np.tile(np.eye(num_nodes), (len(at_hz), 1, 1))
        at_nodes = functions
    else:
        spacing = np.sort(np.diff(position))[:, (length - 2) // 2].clip(1e-6)
        rates = np.pi * _DELAY_STEP * (np.arange(num_nodes // 2) + 0.5)
        waves, node_waves = (
            np.exp(1j * x[..., None] * rates).view(np.float64) for x in (position, node_position)
        )
        functions = np.ascontiguousarray(np.linalg.qr(waves)[0])
        at_nodes = node_waves @ np.linalg.pinv(waves) @ functions
    pieces = Pieces(subcarriers, position, node_position, spacing, functions, at_nodes)
    return Layout(pieces, node_hz, num_modes)
