"""A scene: all that one update must weigh. Clients import this, so it loads no Numba.

For a coder with the response w_s at subcarrier s,

    SINR_s = Σ_t |desired[s, t]·w_s|² / (Σ_j |interference[s, j]·w_s|² + noise_power)
    rate   = mean over s of log₂(1 + SINR_s), in bit/s/Hz

With R receiving antennas, each with its own coder, H_s is R×T and the rate is the mean of
log₂ det(I + H_s H_sᴴ / noise_power). With no noise power, the goal is the mean of Σ_t |h|².
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pino_core.support.arrays import Real, as_numbers, finite_real
from pino_core.support.errors import InputError

MAX_SUBCARRIERS = 8192
MAX_TRANSMITTERS = 256
MAX_INTERFERERS = 256
MAX_RECEIVERS = 8
MAX_SCENE_VALUES = 2**23
"""The most complex values in one scene, desired and interference together."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Scene:
    """The channels of one update. Its form is checked here, and its values when it is solved.

    The arrays are not copied, so leave them unchanged while the scene is in use.

    Attributes:
        desired: (S, T, 2K) the channel vectors from T transmit antennas at S subcarriers, or
            (R, S, T, 2K) for MIMO with R receiving antennas.
        interference: (S, J, 2K) the channel vectors from J interferers. It needs a noise power,
            and is not offered with MIMO.
        noise_power: at one subcarrier, in the channels' unit squared. 0 is the same as None.
        subcarrier_hz: (S,) absolute frequencies, inside the antenna's band. One subcarrier needs
            none, and is then at the antenna's own frequency.
        flat: take the antenna to be at its own frequency on every subcarrier.
    """

    desired: NDArray[Any]
    interference: NDArray[Any] | None = None
    noise_power: float | None = None
    subcarrier_hz: Real | None = None
    flat: bool = False

    def __post_init__(self) -> None:
        desired = as_numbers(self.desired, "desired")
        if desired.ndim not in (3, 4) or desired.size == 0:
            raise InputError(
                f"desired has shape {desired.shape}, but must be (subcarriers, transmit antennas, "
                "2K), or (receiving antennas, subcarriers, transmit antennas, 2K) for MIMO"
            )
        object.__setattr__(self, "desired", desired)
        object.__setattr__(self, "interference", self._checked_interference())
        check_scene_size(
            self.num_receivers,
            self.num_subcarriers,
            self.num_transmitters,
            self.num_interferers,
            desired.shape[-1],
        )
        object.__setattr__(self, "noise_power", self._checked_noise_power())
        if self.subcarrier_hz is not None:
            frequencies = np.atleast_1d(finite_real(self.subcarrier_hz, "subcarrier_hz"))
            if frequencies.shape != (self.num_subcarriers,):
                raise InputError(
                    f"subcarrier_hz has shape {frequencies.shape}, but desired has "
                    f"{self.num_subcarriers} subcarriers"
                )
            object.__setattr__(self, "subcarrier_hz", frequencies)
        elif self.num_subcarriers > 1 and not self.flat:
            raise InputError(
                f"{self.num_subcarriers} subcarriers need their frequencies in subcarrier_hz, "
                "unless the antenna is to be taken as flat (`flat`, or --flat)"
            )

    @property
    def is_mimo(self) -> bool:
        """Whether `desired` has an axis of receiving antennas, so that answers have `coders`."""
        return self.desired.ndim == 4

    @property
    def num_receivers(self) -> int:
        return len(self.desired) if self.is_mimo else 1

    @property
    def num_subcarriers(self) -> int:
        return int(self.desired.shape[-3])

    @property
    def num_transmitters(self) -> int:
        return int(self.desired.shape[-2])

    @property
    def num_interferers(self) -> int:
        return 0 if self.interference is None else int(self.interference.shape[1])

    def _checked_interference(self) -> NDArray[Any] | None:
        if self.interference is None:
            return None
        interference = as_numbers(self.interference, "interference")
        if self.num_receivers > 1 and interference.size:
            raise InputError("interference is not offered with MIMO; leave one of the two out")
        count, size = self.num_subcarriers, self.desired.shape[-1]
        if interference.ndim != 3 or interference.shape[::2] != (count, size):
            raise InputError(
                f"interference has shape {interference.shape}, but must be "
                f"({count}, interferers, {size}) to match desired"
            )
        return interference if interference.size else None

    def _checked_noise_power(self) -> float | None:
        noise_power = 0.0 if self.noise_power is None else self.noise_power
        if not isinstance(noise_power, float):
            values = finite_real(noise_power, "noise_power")
            if values.size != 1:
                raise InputError(f"noise_power must be one number; its shape is {values.shape}")
            noise_power = values.item()
        if not 0 <= noise_power < math.inf:
            raise InputError(f"noise_power must be finite and not negative; got {noise_power:g}")
        if not noise_power and self.interference is not None:
            raise InputError("interference needs a noise_power above 0 to be weighed against")
        if not noise_power and self.num_receivers > 1:
            raise InputError("MIMO needs a noise_power above 0, since its goal is a capacity")
        return float(noise_power) or None


def check_scene_size(
    num_receivers: int, num_subcarriers: int, num_transmitters: int, num_interferers: int, size: int
) -> None:
    """Refuse counts past the limits, for channel vectors of `size` values."""
    num_vectors = num_subcarriers * (num_receivers * num_transmitters + num_interferers)
    for count, limit, name in (
        (num_receivers, MAX_RECEIVERS, "receiving antennas"),
        (num_subcarriers, MAX_SUBCARRIERS, "subcarriers"),
        (num_transmitters, MAX_TRANSMITTERS, "transmit antennas"),
        (num_interferers, MAX_INTERFERERS, "interferers"),
        (num_vectors * size, MAX_SCENE_VALUES, "values in all"),
    ):
        if count > limit:
            raise InputError(f"the scene has {count} {name}, past the limit of {limit}")
