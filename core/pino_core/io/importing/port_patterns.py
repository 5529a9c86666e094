"""Each port's far field, cut down as it is read to the directions that the import needs."""

from dataclasses import dataclass

import numpy as np

from pino_core.antenna.angles import Angles
from pino_core.io.readers.far_field import MAX_STEP_DEG, FarField
from pino_core.io.readers.pattern_folder import PatternFile
from pino_core.support.arrays import Complex, Real
from pino_core.support.errors import InputError
from pino_core.support.units import FREE_SPACE_OHM, LIGHT_M_PER_S

# Gauss-Legendre rings integrate power exactly for antennas up to about six wavelengths in radius.
_NUM_RINGS = 48
_COSINES, _RING_WEIGHTS = np.polynomial.legendre.leggauss(_NUM_RINGS)
_THETA_DEG = np.repeat(np.degrees(np.arccos(_COSINES)), 2 * _NUM_RINGS)
_PHI_DEG = np.tile(np.arange(2 * _NUM_RINGS) * 180 / _NUM_RINGS, _NUM_RINGS)
_SOLID_ANGLES = np.repeat(_RING_WEIGHTS, 2 * _NUM_RINGS) * np.pi / _NUM_RINGS


@dataclass(frozen=True, eq=False, kw_only=True)
class PortPattern:
    """A `FarField` without its grid, in the file's scale, with exp(−jkr) removed.

    Attributes:
        values: (2K,) E_θ, then E_φ, at the chosen angles.
        sphere: E √(dΩ/η) at fixed quadrature points; zero where the file does not reach. None
            at a frequency of a band at which power is not checked.
        coverage: the share of the sphere that the file does reach.
        step_deg: the grid's step if `values` are interpolated, else 0.
        mismatch: see `Grid`.
    """

    file: PatternFile
    frequency_hz: float
    states_frequency: bool
    values: Complex
    sphere: Complex | None
    coverage: float
    step_deg: float
    mismatch: float
    quantity: str
    incident_w: float | None
    accepted_w: float | None
    frame: Real | None


def reduce_pattern(
    file: PatternFile,
    pattern: FarField,
    angles: Angles,
    frequency_hz: float,
    needs_sphere: bool = True,
) -> PortPattern:
    grid = pattern.grid
    if not grid.field.any():
        raise InputError(f"{file.path}: its field is all zero; excite that port and export again")
    values = grid.sample(angles.theta_deg, angles.phi_deg)
    if len(unknown := np.flatnonzero(np.isnan(values[:, 0]))):
        raise InputError(
            f"{file.path}: it does not reach θ = {angles.theta_deg[unknown[0]]:g}°, "
            f"φ = {angles.phi_deg[unknown[0]]:g}°, having θ = {_listed(grid.theta_deg)} and "
            f"φ = {_listed(grid.phi_deg)}; export the whole sphere in steps of at most "
            f"{MAX_STEP_DEG:g}°, or choose another --cut"
        )
    phase = np.exp(2j * np.pi * frequency_hz * pattern.distance_m / LIGHT_M_PER_S)
    sphere, coverage = None, 0.0
    if needs_sphere:
        samples = grid.sample(_THETA_DEG, _PHI_DEG)
        scales = phase * np.sqrt(_SOLID_ANGLES / FREE_SPACE_OHM)[:, None]
        sphere = (scales * np.nan_to_num(samples)).ravel()
        coverage = float(_SOLID_ANGLES[~np.isnan(samples[:, 0])].sum() / (4 * np.pi))
    return PortPattern(
        file=file,
        frequency_hz=frequency_hz,
        states_frequency=bool(pattern.frequency_hz),
        values=phase * values.T.ravel(),
        sphere=sphere,
        coverage=coverage,
        mismatch=grid.mismatch,
        step_deg=0 if grid.holds(angles.theta_deg, angles.phi_deg) else grid.step_deg,
        quantity=pattern.quantity,
        incident_w=pattern.incident_w,
        accepted_w=pattern.accepted_w,
        frame=pattern.frame,
    )


def _listed(axis_deg: Real) -> str:
    shown = [f"{angle:g}°" for angle in axis_deg]
    return ", ".join(shown if len(shown) < 5 else [*shown[:2], "...", *shown[-2:]])
