"""A pixel antenna simulated with NEC-2, through PyNEC (GPL-3.0, the `simulate` extra).

The pixels lie in the x-z plane, in free space. Each is a 2×2-cell grid of copper wire, and a wire
whose middle segment is a port bridges each gap. Driving each port with 1 V while the others are
shorted gives Y and E_sc; then Z = Y⁻¹ and E_oc = E_sc Z.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pino_core.antenna.angles import DEFAULT_CUT, Angles, choose_angles
from pino_core.antenna.band import checked_band, describe_band, is_inside, sample_at
from pino_core.antenna.multiport import MAX_BAND_VALUES, Antenna
from pino_core.support.arrays import Complex, Real
from pino_core.support.errors import InputError
from pino_core.support.units import format_hz

MAX_PIXELS = 144
MAX_ANGLES = 2592
PITCH_RANGE = (0.01, 0.5)
"""In wavelengths. It keeps segments within NEC-2's range of 0.001 to 0.1 wavelengths."""

_SIDE = 0.6  # of the pitch
_COPPER_S_PER_M = 5.8e7
_NOMINAL_LIGHT_M_PER_S = 3e8  # so that half a wavelength at 2.4 GHz is 62.5 mm


@dataclass(frozen=True, kw_only=True)
class PixelGrid:
    """`columns` along x by `rows` along z, whose longer side is `aperture_wavelengths` long."""

    columns: int = 5
    rows: int = 5
    aperture_wavelengths: float = 0.5
    frequency_hz: float = 2.4e9
    wire_radius_pitches: float = 0.00736  # 0.1 mm on the reference antenna

    def __post_init__(self) -> None:
        counts = (self.columns, self.rows)
        is_whole = all(isinstance(count, Integral) and count >= 1 for count in counts)
        if not is_whole or not 3 <= self.columns * self.rows <= MAX_PIXELS:
            raise InputError(
                f"a grid has from 3 to {MAX_PIXELS} pixels; got {self.columns}x{self.rows}"
            )
        if not 1e6 <= self.frequency_hz <= 1e12:
            raise InputError(
                f"the frequency must be from 1 MHz to 1 THz; got {self.frequency_hz:g} Hz"
            )
        least, most = (pitch * self._span for pitch in PITCH_RANGE)
        if not least <= self.aperture_wavelengths <= most:
            raise InputError(
                f"NEC-2 is accurate for this grid at apertures from {least:.3g} to {most:.3g} "
                f"wavelengths; got {self.aperture_wavelengths:g}"
            )

    @property
    def _span(self) -> float:
        """The longer side, in pitches."""
        return max(self.columns, self.rows) - 1 + _SIDE

    @property
    def pitch_m(self) -> float:
        return self.aperture_wavelengths * _NOMINAL_LIGHT_M_PER_S / self.frequency_hz / self._span

    def frequencies_hz(self, band_hz: ArrayLike | None) -> Real:
        """(F,) the frequencies to simulate: those of the band, and the grid's own."""
        band = checked_band([self.frequency_hz] if band_hz is None else band_hz)
        if not is_inside(band, np.array(self.frequency_hz)):
            raise InputError(
                f"the frequency, {format_hz(self.frequency_hz)}, is outside the band, "
                f"{describe_band(band)}"
            )
        accurate = np.array(PITCH_RANGE) * _NOMINAL_LIGHT_M_PER_S / self.pitch_m
        if not is_inside(accurate, band).all():
            raise InputError(
                f"NEC-2 is accurate for this grid from {describe_band(accurate)}; the band is "
                f"{describe_band(band)}"
            )
        if sample_at(band, self.frequency_hz) is None:
            return checked_band(np.sort(np.append(band, self.frequency_hz)))
        return band

    def port_ends_m(self) -> Real:
        """(Q+1, 2, 3) the feed, then for each pixel its gaps towards +x and +z.

        The feed is the gap below the centre pixel, or left of it in a single row.
        """
        gaps = [
            (column, row, right, 1 - right)
            for column, row, right in itertools.product(
                range(self.columns), range(self.rows), (1, 0)
            )
            if column + right < self.columns and row + 1 - right < self.rows
        ]
        column, row = self.columns // 2, self.rows // 2
        feed = (column, row - 1, 0, 1) if row else (column - 1, row, 1, 0)
        gaps.sort(key=lambda gap: gap != feed)
        reaches = (_SIDE / 2, 1 - _SIDE / 2)
        return np.array(
            [[self._point(x + r * dx, z + r * dz) for r in reaches] for x, z, dx, dz in gaps]
        )

    def pixel_wires_m(self) -> Iterator[tuple[Real, Real]]:
        """The ends of the 12 wires of each pixel."""
        half = _SIDE / 2
        for x, z, across, along in itertools.product(
            range(self.columns), range(self.rows), (-half, 0, half), (-half, 0)
        ):
            yield self._point(x + along, z + across), self._point(x + along + half, z + across)
            yield self._point(x + across, z + along), self._point(x + across, z + along + half)

    def _point(self, column: float, row: float) -> Real:
        x, z = column - (self.columns - 1) / 2, row - (self.rows - 1) / 2
        return np.array([self.pitch_m * x, 0.0, self.pitch_m * z])


def simulate_grid(
    columns: int = 5,
    rows: int = 5,
    *,
    aperture_wavelengths: float = 0.5,
    frequency_hz: float | None = None,
    band_hz: ArrayLike | None = None,
    cut: str = DEFAULT_CUT,
    num_angles: int | None = None,
) -> Antenna:
    """Simulate a grid of pixels with ideal switches. It needs PyNEC, from the `simulate` extra.

    Args:
        columns, rows: the pixels along x and along z.
        aperture_wavelengths: the longer side, at `frequency_hz`.
        frequency_hz: the antenna's own frequency; by default the middle of the band, or 2.4 GHz.
        band_hz: (F,) rising frequencies to simulate as well, for a wideband antenna.
        cut, num_angles: the directions of the patterns, as for `choose_angles`.
    """
    grid = PixelGrid(
        columns=columns,
        rows=rows,
        aperture_wavelengths=aperture_wavelengths,
        frequency_hz=design_frequency(frequency_hz, band_hz),
    )
    return simulate(grid, choose_angles(cut, num_angles), band_hz=band_hz)


def design_frequency(frequency_hz: float | None, band_hz: ArrayLike | None) -> float:
    """The frequency that sizes a grid: the one given, or the band's middle, or the default."""
    if frequency_hz is not None:
        return frequency_hz
    if band_hz is None:
        return PixelGrid.frequency_hz
    return float(checked_band(band_hz)[[0, -1]].mean())


def simulate(
    grid: PixelGrid,
    angles: Angles,
    progress: Callable[[int], object] | None = None,
    band_hz: ArrayLike | None = None,
) -> Antenna:
    """Run NEC-2 once for each port at each frequency, calling `progress(1)` after each run."""
    if len(angles.theta_deg) > MAX_ANGLES:
        raise InputError(f"a simulation has at most {MAX_ANGLES} angles")
    frequencies: Any = grid.frequencies_hz(band_hz)
    ends = grid.port_ends_m()
    if len(frequencies) * len(ends) * (len(ends) + 2 * len(angles.theta_deg)) > MAX_BAND_VALUES:
        raise InputError(
            f"Z and E_oc would be past the limit of {MAX_BAND_VALUES} values; simulate fewer "
            "frequencies or angles"
        )
    runs = [_solve(_build(grid, ends, f), len(ends), angles, progress) for f in frequencies]
    return Antenna(
        np.array([z for z, _ in runs]),
        np.array([e_oc for _, e_oc in runs]),
        frequencies,
        port_ends_m=ends,
        theta_deg=angles.theta_deg,
        phi_deg=angles.phi_deg,
        weights=angles.weights,
    ).centred(grid.frequency_hz)


def _solve(
    nec: Any, num_ports: int, angles: Angles, progress: Callable[[int], object] | None
) -> tuple[Complex, Complex]:
    """Z and E_oc at one frequency."""
    admittance = np.empty((num_ports, num_ports), np.complex128)
    short_circuit = np.empty((2 * len(angles.theta_deg), num_ports), np.complex128)
    runs = list(_phi_runs(angles))
    for port in range(num_ports):
        nec.ex_card(0, port + 1, 2, 0, 1.0, 0, 0, 0, 0, 0)
        fields = [_radiate(nec, port * len(runs) + n, *run) for n, run in enumerate(runs)]
        short_circuit[:, port] = np.concatenate(fields, axis=1).ravel()
        currents = nec.get_structure_currents(port).get_current()
        admittance[:, port] = currents[1 : 3 * num_ports : 3]
        if progress:
            progress(1)
    z: Any = np.linalg.inv(admittance)
    # Point matching leaves Z a few parts in a thousand from reciprocal.
    return (z + z.T) / 2, angles.row_scales * (short_circuit @ z)


def _build(grid: PixelGrid, port_ends_m: Real, frequency_hz: float) -> Any:
    from PyNEC import nec_context

    nec = nec_context()
    wires = [(3, ends[0], ends[1]) for ends in port_ends_m]
    wires += [(2, start, end) for start, end in grid.pixel_wires_m()]
    radius_m = grid.wire_radius_pitches * grid.pitch_m
    for tag, (segments, start, end) in enumerate(wires, 1):
        nec.get_geometry().wire(tag, segments, *start, *end, radius_m, 1.0, 1.0)
    nec.geometry_complete(0)
    nec.ld_card(5, 0, 0, 0, _COPPER_S_PER_M, 0, 0)
    nec.fr_card(0, 1, frequency_hz / 1e6, 0)
    return nec


def _phi_runs(angles: Angles) -> Iterator[tuple[float, Real]]:
    """Each run of directions that share a θ, as θ and its evenly spaced φ."""
    starts = np.flatnonzero(np.diff(angles.theta_deg)) + 1
    for thetas, phis in zip(
        np.split(angles.theta_deg, starts), np.split(angles.phi_deg, starts), strict=True
    ):
        is_even = np.allclose(phis, np.linspace(phis[0], phis[-1], len(phis)))
        for run in [phis] if is_even else np.split(phis, len(phis)):
            yield float(thetas[0]), run


def _radiate(nec: Any, index: int, theta_deg: float, phi_deg: Real) -> Complex:
    """(2, n) r·E_θ and r·E_φ, as the run's pattern number `index`."""
    step_deg = float(np.diff(phi_deg).mean()) if len(phi_deg) > 1 else 0.0
    nec.rp_card(0, 1, len(phi_deg), 0, 0, 0, 0, theta_deg, float(phi_deg[0]), 0, step_deg, 0, 0)
    pattern = nec.get_radiation_pattern(index)
    return np.array([np.ravel(pattern.get_e_theta()), np.ravel(pattern.get_e_phi())])
