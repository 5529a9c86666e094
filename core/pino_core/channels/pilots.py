"""What a receiver measures of a channel. Clients import this, so it loads no Numba."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pino_core.channels.scene import MAX_RECEIVERS, MAX_SUBCARRIERS
from pino_core.support.arrays import Bits, Real, as_array, as_numbers, finite_real
from pino_core.support.errors import InputError

DEFAULT_CORRELATION = 0.99

MAX_PILOTS = 256
MAX_PILOT_TRANSMITTERS = 64
MAX_PILOT_INTERFERERS = 16
MAX_PILOT_VALUES = 2**20
"""The most measurements in one update, those of interferers included."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Pilots:
    """Measurements of one channel or scene, in any one unit. They are checked when they are used.

    A scene's pilots have the shapes of `Scene`, with a value for each of the P pilots in place of
    each channel vector. Give either `measurements` or `powers`.

    Attributes:
        coders: (P, Q) the coder applied for each pilot. With MIMO, every antenna applies it.
        measurements: (P,) complex h + noise, where |h|² is the objective's gain. For a scene,
            (S, T, P) at S subcarriers from T transmit antennas, or (R, S, T, P) for MIMO.
        powers: (P,) |h + noise|², not in dB, from a radio that reports no phase. They are not
            offered for a scene.
        noise_power: E|noise|² in one measurement, in that unit squared; 0 if they are exact.
        correlation: the channel's correlation with the link's last update. None means 0.99.
        new_phase: the measurements share a phase that is new at this update. Each subcarrier and
            each interferer may have a phase of its own.
        interference: (S, J, P) what was measured from each of J interferers, in the same order at
            every update. (J, P) will do for one subcarrier.
        interference_coders: the coders applied for those, if they are not `coders`.
        subcarrier_hz, flat: as in `Scene`.
        scene_noise_power: the noise that the rate is reckoned with, if it is not `noise_power`,
            as when each measurement is a mean of several symbols.
    """

    coders: Bits
    measurements: ArrayLike | None = None
    powers: ArrayLike | None = None
    noise_power: float
    correlation: float | None = None
    new_phase: bool = False
    interference: ArrayLike | None = None
    interference_coders: Bits | None = None
    subcarrier_hz: ArrayLike | None = None
    flat: bool = False
    scene_noise_power: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class PilotArrays:
    """The numbers of `Pilots`, in shapes that agree and are within the limits.

    Attributes:
        values: (R, S, T, P) the measurements, or the powers as (1, 1, 1, P).
        interference: (S, J, P), or None if there are no interferers.
        is_scene: whether they ask for a scene's rate, and not for one channel's gain.
        is_mimo: whether the measurements came with an axis of receiving antennas.
    """

    values: NDArray[Any]
    interference: NDArray[Any] | None
    subcarrier_hz: Real | None
    is_scene: bool
    is_mimo: bool


def pilot_arrays(pilots: Pilots) -> PilotArrays:
    """Check the pilots' form, though not their values or their coders' bits."""
    if pilots.powers is not None and pilots.measurements is not None:
        raise InputError("the pilots have both powers and measurements; give one of the two")
    kind = "measurements" if pilots.powers is None else "powers"
    if getattr(pilots, kind) is None:
        raise InputError("the pilots have neither measurements nor powers; give one of the two")
    values = as_numbers(getattr(pilots, kind), f"the pilots' {kind}")
    count = _count(pilots.coders, "coders")
    extras = (pilots.interference, pilots.subcarrier_hz, pilots.scene_noise_power)
    is_scene = values.ndim > 1 or any(extra is not None for extra in extras)
    if kind == "powers" and values.dtype.kind == "c":
        raise InputError("the pilots' powers must be real; complex values are measurements")
    if kind == "powers" and is_scene:
        raise InputError(
            "powers are not offered for a scene: give a flat array with one for each coder, and "
            "no interference, subcarrier_hz or scene_noise_power"
        )
    if values.ndim not in (1, 3, 4) or (values.ndim > 1 and values.size == 0):
        raise InputError(
            f"the pilots' {kind} have shape {values.shape}; give a flat array with one for each "
            "coder, or for a scene (subcarriers, transmit antennas, coders)"
        )
    if values.shape[-1] != count:
        raise InputError(
            f"the pilots have {count} coders but {values.shape[-1]} {kind}; give one for each "
            "coder, along the last axis"
        )
    is_mimo = values.ndim == 4
    values = values.reshape((1,) * (4 - values.ndim) + values.shape)
    interference = _interference(pilots, values.shape, count)
    if is_scene:
        _check_limits(values, interference)
    frequencies = _frequencies(pilots, values.shape[1])
    return PilotArrays(values, interference, frequencies, is_scene, is_mimo)


def _count(coders: Bits, name: str) -> int:
    array = as_array(coders, f"the pilots' {name}")
    count = len(array) if array.ndim > 1 else min(array.size, 1)
    if not 1 <= count <= MAX_PILOTS:
        raise InputError(f"there must be from 1 to {MAX_PILOTS} pilots; got {count} {name}")
    return count


def _interference(pilots: Pilots, shape: tuple[int, ...], count: int) -> NDArray[Any] | None:
    if pilots.interference is None:
        if pilots.interference_coders is not None:
            raise InputError("the pilots have interference_coders but no interference")
        return None
    given = as_numbers(pilots.interference, "the pilots' interference")
    if given.size == 0:
        return None
    if shape[0] > 1:
        raise InputError("interference is not offered with MIMO; leave one of the two out")
    if pilots.interference_coders is not None:
        count = _count(pilots.interference_coders, "interference_coders")
    values = given[None] if given.ndim == 2 else given
    if values.ndim != 3 or values.shape[::2] != (shape[1], count):
        raise InputError(
            f"the pilots' interference has shape {given.shape}, but must be "
            f"({shape[1]}, interferers, {count}) to match the subcarriers and the coders"
        )
    return values


def _frequencies(pilots: Pilots, count: int) -> Real | None:
    if pilots.subcarrier_hz is None:
        if count > 1 and not pilots.flat:
            raise InputError(
                f"pilots at {count} subcarriers need their frequencies in subcarrier_hz, unless "
                "the antenna is to be taken as flat (`flat`)"
            )
        return None
    frequencies = np.atleast_1d(finite_real(pilots.subcarrier_hz, "the pilots' subcarrier_hz"))
    if frequencies.shape != (count,):
        raise InputError(
            f"the pilots' subcarrier_hz has shape {frequencies.shape}, but the measurements have "
            f"{count} subcarriers"
        )
    return frequencies


def _check_limits(values: NDArray[Any], interference: NDArray[Any] | None) -> None:
    others = np.empty((0, 0)) if interference is None else interference
    for count, limit, name in (
        (values.shape[0], MAX_RECEIVERS, "receiving antennas"),
        (values.shape[1], MAX_SUBCARRIERS, "subcarriers"),
        (values.shape[2], MAX_PILOT_TRANSMITTERS, "transmit antennas"),
        (others.shape[1], MAX_PILOT_INTERFERERS, "interferers"),
        (values.size + others.size, MAX_PILOT_VALUES, "values in all"),
    ):
        if count > limit:
            raise InputError(f"the pilots have {count} {name}, past the limit of {limit}")
