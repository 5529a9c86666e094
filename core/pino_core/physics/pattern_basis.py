"""The few patterns, or modes, that span all that an antenna radiates across its band."""

import numpy as np

from pino_core.antenna.multiport import Antenna
from pino_core.support.arrays import Complex, Real
from pino_core.support.simd import LANES, num_blocks

RANK_TOLERANCE = 1e-6
"""Modes weaker than this, relative to the strongest, are left out while searching. It is a
numerical rank, not an energy threshold: the best coders live in the weak modes."""

ROUNDING = 1e-13
"""Modes weaker than this are rounding errors, and are left out altogether."""


def pattern_basis(antenna: Antenna) -> tuple[Complex, Real, int]:
    """The basis (M, 2K), each mode's relative strength, and the rank at the own frequency."""
    patterns, strengths, _ = np.linalg.svd(antenna.e_oc, full_matrices=False)
    strongest = strengths[0]
    num_modes = int((strengths > RANK_TOLERANCE * strongest).sum())
    if len(antenna.band_hz) > 1:
        own = patterns[:, :num_modes]
        rest = np.hstack([antenna.at(f).e_oc for f in antenna.band_hz.tolist()])
        more, more_strengths, _ = np.linalg.svd(rest - own @ (own.conj().T @ rest), False)
        more = more[:, more_strengths > ROUNDING * strongest][:, : len(own) - num_modes]
        # The weakest are mostly rounding errors, and so are not yet at right angles to `own`.
        more = np.linalg.qr(np.hstack([own, more]))[0][:, num_modes:]
        patterns = np.hstack([own, more])
        strengths = np.append(strengths[:num_modes], more_strengths[: more.shape[1]])
    is_kept = strengths > ROUNDING * strongest
    return np.ascontiguousarray(patterns.T[is_kept]), strengths[is_kept] / strongest, num_modes


def within_real_patterns(basis: Complex, strengths: Real) -> tuple[Real, Complex]:
    """Orthonormal real patterns (N, 2K), and the basis less its rounding errors outside them.

    There are none, and the basis is unchanged, unless projecting through them is less arithmetic.
    """
    size: int = basis.shape[1]
    unreduced = np.empty((0, size)), basis

    def pays(count: int) -> bool:
        return count * (size / 2 + len(basis)) < size * len(basis)

    if not pays(len(basis)):  # there are never fewer patterns than modes, so spare the SVD
        return unreduced
    weighted = strengths[:, None] * basis
    parts = np.vstack([weighted.real, weighted.imag])
    _, real_strengths, patterns = np.linalg.svd(parts, full_matrices=False)
    # With a tenth of the weakest mode's strength, every mode lies nearly whole within them.
    count = LANES * num_blocks(int((real_strengths > ROUNDING / 10).sum()))
    if count > len(patterns) or not pays(count):
        return unreduced
    patterns = patterns[:count]
    within = basis @ patterns.T
    within = np.linalg.solve(np.linalg.cholesky(within @ within.conj().T), within)
    return patterns, within @ patterns
