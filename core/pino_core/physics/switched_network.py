"""An antenna under an objective, in the one form that every solver works on.

With port currents i(b) = [1; −(Z_PP + Z_L(b))⁻¹ z_PA], each objective is ‖N i‖² / ‖D i‖².
`Network` holds Z and D, which no channel changes; `Problem` adds N.
"""

import math

import numpy as np

from pino_core.antenna.multiport import Antenna
from pino_core.physics import direct_solve
from pino_core.physics.objective import Objective
from pino_core.support.arrays import Bits, Complex
from pino_core.support.errors import InputError
from pino_core.support.units import FREE_SPACE_OHM

RANK_TOLERANCE = 1e-6
"""Modes weaker than this, relative to the strongest, are left out while searching. It is a
numerical rank, not an energy threshold: the best coders live in the weak modes."""


class Network:
    """The matrices of an antenna under an objective.

    Real switches are folded in by a change of port variables, x = v + z_on·i and y = i + v/z_off,
    one of which is zero in each state. So solvers always see ideal switches.

    Attributes:
        impedance: (Q+1, Q+1) Z, in ohms.
        denominator: (rows, Q+1) D: `num_modes` rows if normalized, and one if realized.
        basis: (M, 2K) orthonormal patterns, strongest first. A channel's modes are basis · g.
            Their phases vary between LAPACK builds, so never store anything in terms of them.
        radiation: (Q+1, M) each port's pattern in that basis.
        num_modes: the numerical rank of E_oc, at most M.
        realized_scale: √(16π R₀ / (η K)).
    """

    def __init__(self, antenna: Antenna, objective: Objective | None = None) -> None:
        self.antenna = antenna
        self.objective = objective or Objective()
        self.num_switches = antenna.num_switches
        self.num_angles = antenna.num_angles

        switched = np.diag(np.arange(len(antenna.z)) > 0)
        try:
            to_currents = np.linalg.inv(
                np.eye(len(antenna.z)) + antenna.switch.off_siemens * switched @ antenna.z
            )
        except np.linalg.LinAlgError as error:
            raise InputError("the switch's off impedance makes the network singular") from error
        self.impedance: Complex = (antenna.z + antenna.switch.on_ohm * switched) @ to_currents

        patterns, strengths, currents = np.linalg.svd(antenna.e_oc, full_matrices=False)
        self.num_modes = int((strengths > RANK_TOLERANCE * strengths[0]).sum())
        self.basis: Complex = np.ascontiguousarray(patterns.T)
        self.radiation: Complex = np.ascontiguousarray(
            (strengths[:, None] * currents @ to_currents).T
        )

        receiver_ohm = complex(self.objective.receiver_ohm)
        self.realized_scale = math.sqrt(
            16 * math.pi * receiver_ohm.real / (FREE_SPACE_OHM * antenna.num_angles)
        )
        self.denominator: Complex = np.ascontiguousarray(self.radiation.T[: self.num_modes])
        if self.objective.is_realized:
            self.denominator = self.impedance[:1].copy()
            self.denominator[0, 0] += receiver_ohm
        self.circuit = (self.impedance, self.radiation, receiver_ohm, self.realized_scale)
        """The leading arguments of the kernels in `pino_core.physics.direct_solve`."""

    def numerators(self, modes: Complex) -> Complex:
        """(..., Q+1) N for channels given by their modes (..., `num_modes` or more)."""
        kept = slice(self.num_modes)
        scale = self.realized_scale if self.objective.is_realized else 1.0
        return scale * modes[..., kept] @ self.radiation[:, kept].T

    def responses(self, coders: Bits) -> Complex:
        """(N, M) each coder's w, such that h = w · (basis · g) and its gain is |h|².

        h is gᵀe / ‖e‖ if normalized and √(16π R₀ / (η K)) gᵀe / (Z_in + Z₀) if realized, for the
        pattern e of one ampere at the feed.
        """
        coders = np.ascontiguousarray(coders, np.uint8).reshape(-1, self.num_switches)
        return direct_solve.respond(*self.circuit, self.objective.is_realized, coders)
