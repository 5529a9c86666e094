"""The multiport model of a pixel antenna, and its `.npz` file."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pino_core.antenna.switch import Switch
from pino_core.support.arrays import Complex, Real, as_numbers, finite_complex, finite_real
from pino_core.support.errors import InputError
from pino_core.support.files import StrPath, npz_bytes, read_npz, write_atomically

FORMAT_VERSION = 1
MAX_SWITCHES = 1024
MAX_PATTERN_VALUES = 2**25
DATA_DIR = Path(__file__).parents[1] / "data"

_OPTIONAL_ARRAYS = ("port_ends_m", "theta_deg", "phi_deg", "weights")


@dataclass(frozen=True, eq=False)
class Antenna:
    """A network of one feed (port 0) and Q switched ports, with its patterns at K angles.

    Attributes:
        z: (Q+1, Q+1) impedance matrix, in ohms.
        e_oc: (2K, Q+1) open-circuit patterns r·E, in peak volts per peak ampere. The rows are
            the K angles of E_θ, then those of E_φ.
        switch: the switch at each of ports 1 to Q.
        port_ends_m: (Q+1, 2, 3) the two ends of each port, if known.
        theta_deg, phi_deg: (K,) the angles, if known.
        weights: (K,) each angle's solid angle relative to their mean, where they differ. The
            rows of `e_oc` are already multiplied by its square root.
    """

    z: Complex
    e_oc: Complex
    frequency_hz: float
    switch: Switch = field(default_factory=Switch, kw_only=True)
    port_ends_m: Real | None = field(default=None, kw_only=True)
    theta_deg: Real | None = field(default=None, kw_only=True)
    phi_deg: Real | None = field(default=None, kw_only=True)
    weights: Real | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_shapes(as_numbers(self.z, "Z").shape, as_numbers(self.e_oc, "E_oc").shape)
        self._keep("z", finite_complex(self.z, "Z"))
        self._keep("e_oc", finite_complex(self.e_oc, "E_oc"))
        if not self.e_oc.any():
            raise InputError("E_oc is all zero, so the antenna radiates nothing")
        for name, matrix in (("Z", self.z), ("E_oc", self.e_oc)):
            if not 1e-30 <= np.abs(matrix.view(np.float64)).max() <= 1e30:
                raise InputError(f"the largest value of {name} is outside 1e-30 to 1e30")
        frequency = finite_real(self.frequency_hz, "frequency_hz")
        if frequency.size != 1 or frequency.item() <= 0:
            raise InputError("frequency_hz must be one positive number")
        object.__setattr__(self, "frequency_hz", frequency.item())
        for name in _OPTIONAL_ARRAYS:
            if getattr(self, name) is not None:
                values = finite_real(getattr(self, name), name)
                shape = (len(self.z), 2, 3) if name == "port_ends_m" else (self.num_angles,)
                if values.shape != shape:
                    raise InputError(f"{name} has shape {values.shape}, but must have {shape}")
                self._keep(name, values)

    def _keep(self, name: str, values: NDArray[Any]) -> None:
        values.flags.writeable = False
        object.__setattr__(self, name, values)

    @property
    def num_switches(self) -> int:
        return len(self.z) - 1

    @property
    def num_angles(self) -> int:
        return len(self.e_oc) // 2


def _check_shapes(z: tuple[int, ...], e_oc: tuple[int, ...]) -> None:
    if len(z) != 2 or z[0] != z[1] or z[0] < 2:
        raise InputError(f"Z must be square, with a feed and at least one switch; its shape is {z}")
    if z[0] - 1 > MAX_SWITCHES:
        raise InputError(f"Z has {z[0] - 1} switches, past the limit of {MAX_SWITCHES}")
    if len(e_oc) != 2 or e_oc[1] != z[0] or e_oc[0] % 2 or e_oc[0] == 0:
        raise InputError(f"E_oc must have shape (2K, {z[0]}) to match Z; its shape is {e_oc}")
    if e_oc[0] * e_oc[1] > MAX_PATTERN_VALUES:
        raise InputError(f"E_oc has shape {e_oc}, past the limit of {MAX_PATTERN_VALUES} values")


def load_antenna(path: StrPath) -> Antenna:
    """Read an antenna from an `.npz` with `Z`, `E_oc` and `frequency_hz`."""
    return antenna_from_arrays(read_npz(path), str(path))


def save_antenna(antenna: Antenna, path: StrPath) -> None:
    """Write an antenna's `.npz`, atomically."""
    write_atomically(path, antenna_bytes(antenna))


def reference_antenna() -> Antenna:
    """The built-in antenna: 5×5 pixels and 39 switches at 2.4 GHz, simulated with NEC-2."""
    return load_antenna(DATA_DIR / "grid5x5.npz")


def antenna_bytes(antenna: Antenna) -> bytes:
    """The antenna's `.npz` file. Equal antennas give equal bytes."""
    arrays: dict[str, ArrayLike | None] = {
        "format_version": FORMAT_VERSION,
        "Z": antenna.z,
        "E_oc": antenna.e_oc,
        "frequency_hz": antenna.frequency_hz,
        "switch_on_ohm": antenna.switch.on_ohm or None,
        "switch_off_ohm": antenna.switch.off_ohm,
        **{name: getattr(antenna, name) for name in _OPTIONAL_ARRAYS},
    }
    return npz_bytes({name: values for name, values in arrays.items() if values is not None})


def antenna_from_arrays(arrays: dict[str, Any], source: str) -> Antenna:
    """Build an antenna from the arrays of its file; errors name `source`."""

    def scalar(name: str) -> complex | None:
        if name not in arrays:
            return None
        if arrays[name].size != 1:
            raise InputError(f"{name} must be one number")
        return complex(finite_complex(arrays[name], name).item())

    try:
        version = (scalar("format_version") or 0).real
        if version > FORMAT_VERSION:
            raise InputError(f"format version {version:g} needs a newer pino-antenna")
        missing = [name for name in ("Z", "E_oc", "frequency_hz") if name not in arrays]
        if missing:
            raise InputError(
                f"no numeric array named {' or '.join(missing)}; "
                "`pino import` converts files that use other names"
            )
        return Antenna(
            arrays["Z"],
            arrays["E_oc"],
            arrays["frequency_hz"],
            switch=Switch(on_ohm=scalar("switch_on_ohm") or 0j, off_ohm=scalar("switch_off_ohm")),
            **{name: arrays.get(name) for name in _OPTIONAL_ARRAYS},
        )
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
