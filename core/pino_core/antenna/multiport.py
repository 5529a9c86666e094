"""The multiport model of a pixel antenna, and its `.npz` file."""

import hashlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pino_core.antenna.band import (
    Band,
    checked_band,
    describe_band,
    is_inside,
    middle_of,
    sample_at,
)
from pino_core.antenna.switch import Switch
from pino_core.support.arrays import Complex, Real, as_numbers, finite_complex, finite_real
from pino_core.support.errors import InputError
from pino_core.support.files import StrPath, npz_bytes, read_npz, write_atomically
from pino_core.support.units import format_hz

FORMAT_VERSION = 2
"""Format 2 adds a band, and a value for each switch. An antenna with neither is written as 1."""
MAX_SWITCHES = 1024
MAX_PATTERN_VALUES = 2**25
MAX_BAND_VALUES = 2**25
"""Of Z and E_oc together, over all the frequencies of a wideband antenna."""
DATA_DIR = Path(__file__).parents[1] / "data"

_OPTIONAL_ARRAYS = ("port_ends_m", "theta_deg", "phi_deg", "weights")


@dataclass(frozen=True, eq=False)
class Antenna:
    """A network of one feed (port 0) and Q switched ports, with its patterns at K angles.

    Given z (F, Q+1, Q+1), e_oc (F, 2K, Q+1) and frequency_hz (F,), it is a wideband antenna. Its
    own frequency, to which the attributes belong, is then the one nearest to the band's middle.

    Attributes:
        z: (Q+1, Q+1) impedance matrix, in ohms.
        e_oc: (2K, Q+1) open-circuit patterns r·E, in peak volts per peak ampere. The rows are
            the K angles of E_θ, then those of E_φ.
        switch: the switches at ports 1 to Q. Their impedances hold across the band, unless
            `with_switches` gave each frequency its own.
        port_ends_m: (Q+1, 2, 3) the two ends of each port, if known.
        theta_deg, phi_deg: (K,) the angles, if known.
        weights: (K,) each angle's solid angle relative to their mean, where they differ. The
            rows of `e_oc` are already multiplied by its square root.
        band: a wideband antenna's samples. `dataclasses.replace` keeps them only while they
            agree with the rest, so a new `z`, `e_oc` or `frequency_hz` leaves one frequency.
    """

    z: Complex
    e_oc: Complex
    frequency_hz: float
    switch: Switch = field(default_factory=Switch, kw_only=True)
    port_ends_m: Real | None = field(default=None, kw_only=True)
    theta_deg: Real | None = field(default=None, kw_only=True)
    phi_deg: Real | None = field(default=None, kw_only=True)
    weights: Real | None = field(default=None, kw_only=True)
    band: Band | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        _check_shapes(as_numbers(self.z, "Z").shape, as_numbers(self.e_oc, "E_oc").shape)
        self._keep("z", finite_complex(self.z, "Z"))
        self._keep("e_oc", finite_complex(self.e_oc, "E_oc"))
        if not self.e_oc.any(axis=(-2, -1)).all():
            raise InputError("E_oc is all zero, so the antenna radiates nothing")
        for name, matrix in (("Z", self.z), ("E_oc", self.e_oc)):
            largest = np.abs(matrix.view(np.float64)).max(axis=(-2, -1))
            if largest.min() < 1e-30 or largest.max() > 1e30:
                raise InputError(f"the largest value of {name} is outside 1e-30 to 1e30")
        if self.z.ndim == 3:
            self._take_band()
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
        object.__setattr__(self, "band", self._agreeing_band())
        for switch in (self.band and self.band.switches) or (self.switch,):
            _check_switch(switch, self.num_switches)

    def _keep(self, name: str, values: NDArray[Any]) -> None:
        values.flags.writeable = False
        object.__setattr__(self, name, values)

    def _take_band(self) -> None:
        band = Band(checked_band(self.frequency_hz), self.z, self.e_oc)
        if len(band.frequency_hz) != len(band.z):
            raise InputError(
                f"Z holds {len(band.z)} frequencies, but frequency_hz has {len(band.frequency_hz)}"
            )
        middle = middle_of(band.frequency_hz)
        self._keep("z", band.z[middle])
        self._keep("e_oc", band.e_oc[middle])
        object.__setattr__(self, "frequency_hz", band.frequency_hz[middle])
        object.__setattr__(self, "band", band if len(band.z) > 1 else None)

    def _agreeing_band(self) -> Band | None:
        band = self.band
        if band is None or (at := sample_at(band.frequency_hz, self.frequency_hz)) is None:
            return None
        if not (np.array_equal(band.z[at], self.z) and np.array_equal(band.e_oc[at], self.e_oc)):
            return None
        if band.switches and band.switches[at] != self.switch:
            return replace(band, switches=None)
        return band

    @property
    def num_switches(self) -> int:
        return len(self.z) - 1

    @property
    def num_angles(self) -> int:
        return len(self.e_oc) // 2

    @property
    def on_ohm(self) -> Complex:
        """(Q,) each switch's impedance when on, at the antenna's own frequency."""
        return np.full(self.num_switches, self.switch.on_ohm, np.complex128)

    @property
    def off_siemens(self) -> Complex:
        """(Q,) each switch's admittance when off, which is 0 for a perfect open circuit."""
        return np.full(self.num_switches, self.switch.off_siemens, np.complex128)

    @property
    def band_hz(self) -> Real:
        """(F,) the rising frequencies of the samples. F is 1 unless the antenna is wideband."""
        return self.band.frequency_hz if self.band else np.array([self.frequency_hz])

    def band_weights(self, frequency_hz: ArrayLike) -> Real:
        """(..., F) what each sample counts for at frequencies (...), which the band must cover."""
        wanted = self._covered(frequency_hz)
        weights: Real = self.band.spline(wanted) if self.band else np.ones((*wanted.shape, 1))
        return weights

    def _covered(self, frequency_hz: ArrayLike) -> Real:
        wanted = finite_real(frequency_hz, "the frequency")
        if not (inside := is_inside(self.band_hz, wanted)).all():
            raise InputError(
                f"{format_hz(wanted[~inside][0])} is outside the antenna's band, which is "
                f"{'' if self.band else 'only '}{describe_band(self.band_hz)}"
            )
        return wanted

    def switches_across(self, frequency_hz: ArrayLike) -> tuple[Complex, Complex]:
        """`on_ohm` and `off_siemens`, each (..., Q), at frequencies (...) inside the band."""
        weights = self.band_weights(frequency_hz)
        if not (self.band and self.band.switches):
            everywhere = np.ones((*weights.shape[:-1], 1))
            return everywhere * self.on_ohm, everywhere * self.off_siemens
        on, off = np.empty((2, len(self.band.z), self.num_switches), np.complex128)
        for at, switch in enumerate(self.band.switches):
            on[at], off[at] = switch.on_ohm, switch.off_siemens
        # Not a matrix product, whose rounding would tell equal switches apart.
        return (weights[..., None] * on).sum(axis=-2), (weights[..., None] * off).sum(axis=-2)

    def at(self, frequency_hz: float) -> "Antenna":
        """The one-frequency antenna at a frequency inside the band, by a cubic spline."""
        band, switch = self.band, self.switch
        at = sample_at(self.band_hz, float(self._covered(frequency_hz)))
        if band is None:
            return self
        if at is not None:
            z, e_oc, frequency_hz = band.z[at], band.e_oc[at], band.frequency_hz[at]
            switch = band.switches[at] if band.switches else switch
        else:
            weights = band.spline(frequency_hz)
            z, e_oc = (np.tensordot(weights, samples, 1) for samples in (band.z, band.e_oc))
            if band.switches:
                switch = Switch.from_admittance(*self.switches_across(frequency_hz))
        return replace(self, z=z, e_oc=e_oc, frequency_hz=frequency_hz, switch=switch, band=None)

    def centred(self, frequency_hz: float) -> "Antenna":
        """The same antenna with another own frequency, which becomes a sample if it is none."""
        centre, band = self.at(frequency_hz), self.band
        if band and sample_at(band.frequency_hz, frequency_hz) is None:
            at = int(np.searchsorted(band.frequency_hz, frequency_hz))
            band = Band(
                np.insert(band.frequency_hz, at, frequency_hz),
                np.insert(band.z, at, centre.z, axis=0),
                np.insert(band.e_oc, at, centre.e_oc, axis=0),
                band.switches and (*band.switches[:at], centre.switch, *band.switches[at:]),
            )
        return replace(centre, band=band)

    def within(self, low_hz: float, high_hz: float) -> "Antenna":
        """The antenna with only its samples from `low_hz` to `high_hz`, and its own frequency."""
        band = self.band
        kept = is_inside(np.array([low_hz, high_hz]), self.band_hz)
        kept[sample_at(self.band_hz, self.frequency_hz)] = True
        if band is None or kept.sum() == 1:
            return replace(self, band=None)
        switches = band.switches and tuple(itertools.compress(band.switches, kept))
        narrower = Band(band.frequency_hz[kept], band.z[kept], band.e_oc[kept], switches)
        return replace(self, band=narrower)

    def with_switches(self, switch_at: Callable[[float], Switch]) -> "Antenna":
        """The antenna with the switches `switch_at(frequency_hz)` at each of its frequencies."""
        switches = tuple(switch_at(frequency) for frequency in self.band_hz.tolist())
        own = switches[sample_at(self.band_hz, self.frequency_hz) or 0]
        varying = switches if len(set(switches)) > 1 else None
        return replace(self, switch=own, band=self.band and replace(self.band, switches=varying))

    def fingerprint(self) -> str:
        """The `antenna_id`: a hash of all that decides a coder's gain at the own frequency.

        It is equal on every platform and in every release, because firmware compares it.
        """
        switch = self.switch.simplified()
        loads = (switch.on_ohm, switch.off_siemens if switch.is_shared else _off_ohm(switch))
        digest = hashlib.sha256()
        for values in (self.z, self.e_oc, *loads):
            digest.update(np.asarray(values, "<c16").tobytes())
        return digest.hexdigest()[:16]


def _check_shapes(z: tuple[int, ...], e_oc: tuple[int, ...]) -> None:
    if len(z) not in (2, 3) or z[-1] != z[-2] or z[-1] < 2 or 0 in z:
        raise InputError(
            "Z must be square, with a feed and at least one switch, and a band's frequencies "
            f"come first; its shape is {z}"
        )
    if z[-1] - 1 > MAX_SWITCHES:
        raise InputError(f"Z has {z[-1] - 1} switches, past the limit of {MAX_SWITCHES}")
    if len(e_oc) != len(z) or e_oc != (*z[:-2], e_oc[-2], z[-1]) or e_oc[-2] % 2 or 0 in e_oc:
        wanted = ", ".join(map(str, (*z[:-2], "2K", z[-1])))
        raise InputError(f"E_oc must have shape ({wanted}) to match Z; its shape is {e_oc}")
    if math.prod(e_oc) > MAX_PATTERN_VALUES:
        raise InputError(f"E_oc has shape {e_oc}, past the limit of {MAX_PATTERN_VALUES} values")
    if len(z) == 3 and math.prod(z) + math.prod(e_oc) > MAX_BAND_VALUES:
        raise InputError(
            f"Z and E_oc have shapes {z} and {e_oc}, past the limit of {MAX_BAND_VALUES} values"
        )


def _check_switch(switch: Switch, num_switches: int) -> None:
    if not isinstance(switch, Switch):
        raise InputError(f"switch must be a Switch; got {type(switch).__name__}")
    for state, values in (("on", switch.on_ohm), ("off", switch.off_ohm)):
        if isinstance(values, np.ndarray) and len(values) != num_switches:
            raise InputError(
                f"there are {len(values)} {state} impedances for {num_switches} switches"
            )


def _off_ohm(switch: Switch) -> complex | Complex:
    return math.inf if switch.off_ohm is None else switch.off_ohm


def load_antenna(path: StrPath) -> Antenna:
    """Read an antenna from an `.npz` with `Z`, `E_oc` and `frequency_hz`, wideband or not."""
    return antenna_from_arrays(read_npz(path), str(path))


def save_antenna(antenna: Antenna, path: StrPath) -> None:
    """Write an antenna's `.npz`, atomically."""
    write_atomically(path, antenna_bytes(antenna))


def reference_antenna() -> Antenna:
    """The built-in antenna: 5×5 pixels and 39 switches at 2.4 GHz, simulated with NEC-2.

    Its band is 2.36 to 2.44 GHz.
    """
    return load_antenna(DATA_DIR / "grid5x5.npz")


def antenna_bytes(antenna: Antenna) -> bytes:
    """The antenna's `.npz` file. Equal antennas give equal bytes."""
    return npz_bytes(antenna_arrays(antenna))


def antenna_arrays(antenna: Antenna) -> dict[str, ArrayLike]:
    """The arrays of the antenna's file, in the oldest format that holds it."""
    band, switch = antenna.band, antenna.switch.simplified()
    on, off = switch.on_ohm if np.any(switch.on_ohm) else None, switch.off_ohm
    if band and band.switches:
        on = np.stack(np.broadcast_arrays(*(np.atleast_1d(s.on_ohm) for s in band.switches)))
        off = np.stack(np.broadcast_arrays(*(np.atleast_1d(_off_ohm(s)) for s in band.switches)))
        on, off = on.astype(np.complex128), off.astype(np.complex128)
    samples = band or antenna
    arrays: dict[str, ArrayLike | None] = {
        "format_version": 1 if band is None and switch.is_shared else 2,
        "Z": samples.z,
        "E_oc": samples.e_oc,
        "frequency_hz": samples.frequency_hz,
        "centre_hz": antenna.frequency_hz if band else None,
        "switch_on_ohm": on,
        "switch_off_ohm": off,
        **{name: getattr(antenna, name) for name in _OPTIONAL_ARRAYS},
    }
    return {name: values for name, values in arrays.items() if values is not None}


def antenna_from_arrays(arrays: dict[str, Any], source: str) -> Antenna:
    """Build an antenna from the arrays of its file; errors name `source`."""

    def scalar(name: str) -> float:
        if np.size(arrays[name]) != 1:
            raise InputError(f"{name} must be one number")
        return float(finite_real(arrays[name], name).item())

    try:
        if "format_version" in arrays and (version := scalar("format_version")) > FORMAT_VERSION:
            raise InputError(f"format version {version:g} needs a newer pino-antenna")
        missing = [name for name in ("Z", "E_oc", "frequency_hz") if name not in arrays]
        if missing:
            raise InputError(
                f"no numeric array named {' or '.join(missing)}; "
                "`pino import` converts files that use other names"
            )
        antenna = Antenna(
            arrays["Z"],
            arrays["E_oc"],
            arrays["frequency_hz"],
            **{name: arrays[name] for name in _OPTIONAL_ARRAYS if name in arrays},
        )
        on = _loads(arrays, "switch_on_ohm", antenna, 0j)
        off = _loads(arrays, "switch_off_ohm", antenna, None)
        switches = (Switch(on_ohm=a, off_ohm=b).simplified() for a, b in zip(on, off, strict=True))
        antenna = antenna.with_switches(lambda _: next(switches))
        return antenna.centred(scalar("centre_hz")) if "centre_hz" in arrays else antenna
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def _loads(arrays: dict[str, Any], name: str, antenna: Antenna, default: Any) -> list[Any]:
    """A file's impedances of one state, for each frequency: a number or a (Q,) array."""
    shape = (len(antenna.band_hz), antenna.num_switches)
    if name not in arrays:
        return [default] * shape[0]
    values = as_numbers(arrays[name], name)
    if values.size == 1:
        value = complex(finite_complex(values, name).item())
        return [value if default is None else value or default] * shape[0]
    if values.shape not in (shape, shape[1:], (1, shape[1]), (shape[0], 1)):
        raise InputError(
            f"{name} must be one number, or have shape {shape[1:]} for each switch, "
            f"{(shape[0], 1)} for each frequency or {shape} for both; its shape is {values.shape}"
        )
    return list(np.broadcast_to(values, shape))
