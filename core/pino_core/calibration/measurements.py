"""Reflections measured at the feed, and the choice of those that a fit uses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pino_core.antenna.band import describe_band, is_inside
from pino_core.antenna.multiport import Antenna
from pino_core.physics.coder import as_coders, coder_to_text
from pino_core.support.arrays import Bits, Complex, Integers, Real, finite_complex, finite_real
from pino_core.support.errors import InputError
from pino_core.support.units import format_hz

REFERENCE_OHM = 50.0
MAX_REFLECTION = 1.25
"""A passive antenna reflects at most 1; the rest allows for noise and the analyser's own error."""
MIN_CODERS = 12
MAX_CODERS = 2048
MAX_POINTS = 2**21
MAX_STEP = 0.01
"""The widest gap in a sweep that is bridged, relative to the frequency."""

_FITTED_POINTS = 640
_MOST_FREQUENCIES = 9


@dataclass(frozen=True, eq=False)
class Reflections:
    """N points, each the S11 against 50 Ω of one coder at one frequency."""

    coders: Bits
    s11: Complex
    frequency_hz: Real

    def __len__(self) -> int:
        return len(self.s11)

    def __getitem__(self, points: Any) -> "Reflections":
        return Reflections(self.coders[points], self.s11[points], self.frequency_hz[points])

    def coder_numbers(self) -> Integers:
        """(N,) which of the different coders each point has, whatever the order of the points."""
        packed = np.ascontiguousarray(np.packbits(self.coders, axis=1))
        return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]

    def nearest(self, frequency_hz: float) -> "Reflections":
        """The points of the one frequency nearest to this, or all if some coder has none there."""
        there = (
            self.frequency_hz
            == self.frequency_hz[np.abs(self.frequency_hz - frequency_hz).argmin()]
        )
        return self[there] if there.sum() > self.coder_numbers().max() else self


def as_reflections(
    antenna: Antenna, coders: ArrayLike, s11: ArrayLike, frequency_hz: ArrayLike | None
) -> Reflections:
    """Check the arguments of `calibrate`, and keep the points that it fits."""
    bits = np.atleast_2d(as_coders(coders, antenna.num_switches, "coders"))
    values = finite_complex(s11, "s11")
    if values.ndim not in (1, 2) or len(values) != len(bits) or values.size == 0:
        raise InputError(f"there are {len(bits)} coders, but s11 has shape {values.shape}")
    if values.size > MAX_POINTS:
        raise InputError(f"s11 has {values.size} values, past the limit of {MAX_POINTS}")
    given = antenna.frequency_hz if frequency_hz is None else frequency_hz
    frequencies = finite_real(given, "frequency_hz")
    is_one = frequencies.size == 1 and values.shape[1:] in ((), (1,))
    if not is_one and frequencies.shape not in (values.shape, values.shape[-1:]):
        raise InputError(
            f"s11 has shape {values.shape}, so frequency_hz must have {values.shape[-1:]}; its "
            f"shape is {frequencies.shape}"
        )
    frequencies = np.broadcast_to(frequencies.squeeze() if is_one else frequencies, values.shape)
    points = Reflections(
        np.repeat(bits, values.size // len(bits), axis=0), values.ravel(), frequencies.ravel()
    )
    numbers = points.coder_numbers()
    counts = np.bincount(numbers)
    if len(counts) > MAX_CODERS:
        raise InputError(f"there are {len(counts)} coders, past the limit of {MAX_CODERS}")
    most = int(np.clip(_FITTED_POINTS // len(counts), 1, _MOST_FREQUENCIES))
    sweeps = []
    for rows in np.split(np.argsort(numbers, kind="stable"), np.cumsum(counts)[:-1]):
        try:
            sweep = inside_band(antenna, points.frequency_hz[rows], points.s11[rows])
        except InputError as error:
            raise InputError(f"coder b{coder_to_text(points.coders[rows[0]])}: {error}") from error
        kept = _spread_over(sweep[0], most, antenna.frequency_hz)
        sweeps.append((points.coders[np.full(len(kept), rows[0])], sweep[1][kept], sweep[0][kept]))
    return Reflections(*map(np.concatenate, zip(*sweeps, strict=True)))


def inside_band(antenna: Antenna, frequency_hz: Real, s11: Complex) -> tuple[Real, Complex]:
    """One coder's sweep inside the antenna's band, rising, with repeated points averaged.

    A sweep that steps over the band is interpolated at the antenna's own frequency.
    """
    frequency_hz, point = np.unique(frequency_hz, return_inverse=True)
    s11 = group_sums(point, s11) / np.bincount(point)
    own_hz, inside = antenna.frequency_hz, is_inside(antenna.band_hz, frequency_hz)
    if inside.any():
        frequency_hz, s11 = frequency_hz[inside], s11[inside]
    elif frequency_hz[0] < own_hz < frequency_hz[-1]:
        from scipy.interpolate import CubicSpline

        after = int(np.searchsorted(frequency_hz, own_hz))
        if frequency_hz[after] - frequency_hz[after - 1] > MAX_STEP * own_hz:
            raise InputError(
                f"the sweep steps from {describe_band(frequency_hz[after - 1 : after + 1])}, over "
                f"the antenna's band, {describe_band(antenna.band_hz)}; sweep in finer steps"
            )
        near = slice(max(after - 2, 0), after + 2)
        s11 = CubicSpline(frequency_hz[near], s11[near])([own_hz])
        frequency_hz = np.array([own_hz])
    else:
        raise InputError(
            f"the measurement, at {describe_band(frequency_hz)}, is outside the antenna's band, "
            f"{describe_band(antenna.band_hz)}"
        )
    worst = np.abs(s11).argmax()
    check_reflection(s11[worst], f"at {format_hz(frequency_hz[worst])} the reflection")
    return frequency_hz, s11


def group_sums(group: Integers, values: Complex) -> Complex:
    sums = np.zeros(group.max() + 1, np.complex128)
    np.add.at(sums, group, values)
    return sums


def check_reflection(s11: complex, name: str = "the reflection") -> None:
    if abs(s11) > MAX_REFLECTION:
        raise InputError(
            f"{name} has a magnitude of {abs(s11):.3g}, but a passive antenna's is at most 1; give "
            "the real and imaginary parts of S11, not decibels, degrees or ohms, from a calibrated "
            "analyser"
        )


def _spread_over(frequency_hz: Real, most: int, own_hz: float) -> Integers:
    if most == 1:
        return np.array([np.abs(frequency_hz - own_hz).argmin()])
    return np.unique(np.linspace(0, len(frequency_hz) - 1, most).round().astype(np.int64))
