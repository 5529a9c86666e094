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
        sphere: E √(dΩ/η) at fixed quadrature points; zero where the file does not reach.
        coverage: the share of the sphere that it does reach.
        step_deg: the grid's step if `values` are interpolated, else 0.
    """

    file: PatternFile
    values: Complex
    sphere: Complex
    coverage: float
    step_deg: float
    quantity: str
    incident_w: float | None
    accepted_w: float | None
    frame: Real | None


def reduce_pattern(
    file: PatternFile, pattern: FarField, angles: Angles, frequency_hz: float
) -> PortPattern:
    grid = pattern.grid
    if not grid.field.any():
        raise InputError(f"{file.path}: its field is all zero; excite that port and export again")
    values = grid.sample(angles.theta_deg, angles.phi_deg)
    if len(unknown := np.flatnonzero(np.isnan(values[:, 0]))):
        raise InputError(
            f"{file.path}: it does not reach θ = {angles.theta_deg[unknown[0]]:g}°, "
            f"φ = {angles.phi_deg[unknown[0]]:g}°, so it is truncated, partial or coarser than "
            f"{MAX_STEP_DEG:g}°; export the whole sphere, or choose another --cut"
        )
    sphere = grid.sample(_THETA_DEG, _PHI_DEG)
    phase = np.exp(2j * np.pi * frequency_hz * pattern.distance_m / LIGHT_M_PER_S)
    scales = phase * np.sqrt(_SOLID_ANGLES / FREE_SPACE_OHM)[:, None]
    return PortPattern(
        file=file,
        values=phase * values.T.ravel(),
        sphere=(scales * np.nan_to_num(sphere)).ravel(),
        coverage=float(_SOLID_ANGLES[~np.isnan(sphere[:, 0])].sum() / (4 * np.pi)),
        step_deg=0 if grid.holds(angles.theta_deg, angles.phi_deg) else grid.step_deg,
        quantity=pattern.quantity,
        incident_w=pattern.incident_w,
        accepted_w=pattern.accepted_w,
        frame=pattern.frame,
    )
