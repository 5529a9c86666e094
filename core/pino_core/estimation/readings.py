"""An update's pilots, checked against the antenna and laid out for the filters."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.channels.pilots import DEFAULT_CORRELATION, Pilots, pilot_arrays
from pino_core.estimation import kalman
from pino_core.estimation.link_estimate import Layout, layout_of
from pino_core.estimation.tones import spread_tones
from pino_core.physics.coder import as_coders
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_core.support.errors import InputError


class Readings(NamedTuple):
    """Pilots at the G subcarriers that will be estimated.

    Attributes:
        sources: `desired`, and `interference` if there is any, each with its coders (P, Q) and
            its values (G, sources, columns, P).
        kind: what the radio gives, by the names in `kalman`.
        tones: (G,) the subcarriers' places among all that were sent.
        tone_hz: (G,) their frequencies, if given.
        scene_shape: (T,), or (R, T) for MIMO. None asks for a plain channel.
    """

    sources: list[tuple[str, Bits, Complex]]
    kind: int
    noise_power: float
    correlation: float
    layout: Layout
    tones: Integers
    tone_hz: Real | None
    is_flat: bool
    scene_shape: tuple[int, ...] | None
    scene_noise_power: float

    @property
    def antenna_hz(self) -> Real | None:
        """(G,) the frequencies to solve the antenna at, or None for its own."""
        return None if self.is_flat else self.tone_hz


def read_pilots(pilots: Pilots, network: Network, most_tones: int) -> Readings:
    """Refuse pilots that cannot be used, naming the cause."""
    arrays = pilot_arrays(pilots)
    num_receivers, num_subcarriers, num_transmitters, count = arrays.values.shape
    tones = spread_tones(num_subcarriers, most_tones)
    coders = np.atleast_2d(as_coders(pilots.coders, network.num_switches, "the pilots' coders"))
    if pilots.powers is None:
        kind = kalman.NEW_PHASE if pilots.new_phase else kalman.MEASUREMENTS
        name, values = "measurements", arrays.values
    else:
        kind, name, values = kalman.POWERS, "powers", _magnitudes(arrays.values)
    desired = _picked(values.swapaxes(0, 1), tones, name, may_be_silent=False)
    sources = [("desired", coders, desired.reshape(len(tones), 1, -1, count))]
    if arrays.interference is not None:
        if pilots.interference_coders is not None:
            name = "the pilots' interference_coders"
            coders = np.atleast_2d(
                as_coders(pilots.interference_coders, network.num_switches, name)
            )
        others = _picked(arrays.interference, tones, "interference", may_be_silent=True)
        sources.append(("interference", coders, others[:, :, None]))

    noise_power = scene_noise_power = _noise(pilots.noise_power, "noise_power")
    if pilots.scene_noise_power is not None:
        scene_noise_power = _noise(pilots.scene_noise_power, "scene_noise_power")
    if not scene_noise_power and (len(sources) > 1 or num_receivers > 1):
        raise InputError(
            f"{'interference' if len(sources) > 1 else 'MIMO'} needs a noise_power above 0, or a "
            "scene_noise_power above 0 if the pilots are exact"
        )
    correlation = DEFAULT_CORRELATION if pilots.correlation is None else pilots.correlation
    if not -1 <= correlation <= 1:
        raise InputError(f"the pilots' correlation must be from -1 to 1; got {correlation:g}")
    if arrays.subcarrier_hz is not None and not pilots.flat:
        network.circuit_for(arrays.subcarrier_hz.min(), arrays.subcarrier_hz.max())  # or refuses

    scene_shape = (num_receivers, num_transmitters) if arrays.is_mimo else (num_transmitters,)
    return Readings(
        sources=sources,
        kind=kind,
        noise_power=noise_power,
        correlation=float(correlation),
        layout=layout_of(num_subcarriers, arrays.subcarrier_hz),
        tones=tones,
        tone_hz=None if arrays.subcarrier_hz is None else arrays.subcarrier_hz[tones],
        is_flat=bool(pilots.flat),
        scene_shape=scene_shape if arrays.is_scene else None,
        scene_noise_power=scene_noise_power,
    )


def _magnitudes(powers: NDArray[Any]) -> NDArray[Any]:
    if (powers < 0).any():
        raise InputError(
            f"the pilots' powers must not be negative, but one is {np.nanmin(powers):g}; "
            "give them in a linear unit, not in dB or dBm"
        )
    magnitudes: NDArray[Any] = np.sqrt(powers, dtype=np.float64)
    return magnitudes


def _picked(values: NDArray[Any], tones: Integers, name: str, *, may_be_silent: bool) -> Complex:
    """A checked copy of `values` (S, ...) at some subcarriers."""
    if not np.isfinite(values).all():
        raise InputError(f"the pilots' {name} holds NaN or Inf")
    picked = np.ascontiguousarray(values[tones], np.complex128)
    largest = np.abs(picked.view(np.float64)).max()
    if largest == 0 and not may_be_silent:
        raise InputError(f"the pilots' {name} are all zero")
    if largest and not 1e-60 <= largest <= 1e60:
        span = "1e-120 to 1e120" if name == "powers" else "1e-60 to 1e60"
        raise InputError(f"the values of the pilots' {name} are outside {span}; rescale them")
    return picked


def _noise(power: float, name: str) -> float:
    if not 0 <= power <= 1e120:
        raise InputError(
            f"the pilots' {name} must be finite, at most 1e120 and not negative; got {power:g}"
        )
    return float(power)
