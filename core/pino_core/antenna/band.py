"""An antenna's samples across a band, and the cubic spline between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pino_core.antenna.spline import Spline
from pino_core.antenna.switch import Switch
from pino_core.support.arrays import Complex, Real, finite_real
from pino_core.support.errors import InputError
from pino_core.support.units import format_hz

MAX_FREQUENCIES = 1024
SAME_FREQUENCY = 1e-6
"""Frequencies this close, relative to their size, are one. Files keep about seven digits."""

_LEAST_STEP = 2e-9  # relative: a spline through closer samples would follow their rounding


@dataclass(frozen=True, eq=False)
class Band:
    """The samples of a wideband antenna. `Antenna` checks them and builds it.

    Attributes:
        frequency_hz: (F,) rising.
        z, e_oc: (F, Q+1, Q+1) and (F, 2K, Q+1).
        switches: the switches at each frequency, or None if they are the same at all.
    """

    frequency_hz: Real
    z: Complex
    e_oc: Complex
    switches: tuple[Switch, ...] | None = None

    def __post_init__(self) -> None:
        checked_band(self.frequency_hz)
        for values in (self.frequency_hz, self.z, self.e_oc):
            values.flags.writeable = False

    @cached_property
    def spline(self) -> Spline:
        return Spline(self.frequency_hz)


def checked_band(frequency_hz: ArrayLike) -> Real:
    """(F,) frequencies that can be an antenna's samples."""
    band_hz = finite_real(frequency_hz, "frequency_hz").ravel()
    if not 1 <= len(band_hz) <= MAX_FREQUENCIES:
        raise InputError(f"a band has from 1 to {MAX_FREQUENCIES} frequencies; got {len(band_hz)}")
    if band_hz[0] <= 0 or (np.diff(band_hz) <= _LEAST_STEP * band_hz[1:]).any():
        raise InputError("frequency_hz must be positive and rising, with no frequency twice")
    return band_hz


def middle_of(band_hz: Real) -> int:
    """The sample nearest to the middle of the band; of two, the lower."""
    distances = np.abs(band_hz - (band_hz[0] + band_hz[-1]) / 2)
    return int(np.argmax(distances <= distances.min() + _LEAST_STEP / 2 * band_hz[-1]))


def sample_at(band_hz: Real, frequency_hz: float) -> int | None:
    """The index of the sample at a frequency, if there is one."""
    nearest = int(np.abs(band_hz - frequency_hz).argmin())
    return nearest if abs(band_hz[nearest] / frequency_hz - 1) <= SAME_FREQUENCY else None


def is_inside(band_hz: Real, frequency_hz: Real | float) -> Any:
    """Which of the frequencies the band covers."""
    low, high = band_hz[0] * (1 - SAME_FREQUENCY), band_hz[-1] * (1 + SAME_FREQUENCY)
    return (low <= frequency_hz) & (frequency_hz <= high)


def describe_band(band_hz: Real) -> str:
    """Such as "2.36 GHz to 2.44 GHz", or "2.4 GHz" for one frequency."""
    return " to ".join(format_hz(end) for end in np.unique(band_hz[[0, -1]]))
