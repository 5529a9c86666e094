"""An antenna with its switches, under an objective: the matrices that no channel changes.

With port currents i(b) = [1; −(Z_PP + Z_L(b))⁻¹ z_PA], each objective is ‖N i‖² / ‖D i‖².
`Network` holds Z and D; `Problem` adds N.
"""

import functools
import math

import numpy as np

from pino_core.antenna.band import SAME_FREQUENCY
from pino_core.antenna.multiport import Antenna
from pino_core.physics import direct_solve
from pino_core.physics.coder import as_coders
from pino_core.physics.direct_solve import Circuit
from pino_core.physics.objective import OBJECTIVES, Objective
from pino_core.physics.pattern_basis import (
    RANK_TOLERANCE,
    ROUNDING,
    pattern_basis,
    within_real_patterns,
)
from pino_core.physics.projection import Aperture, in_blocks
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.blas import ONE_BLAS_THREAD
from pino_core.support.errors import InputError
from pino_core.support.simd import aligned_zeros
from pino_core.support.units import FREE_SPACE_OHM, format_hz

_FIT_TOLERANCE = 1e-10  # of a cubic piece, relative to the matrix's largest entry
_MAX_BAND_VALUES = 2**22  # past this size, pieces are not divided further


class Network:
    """The matrices of an antenna under an objective, at its own frequency unless said otherwise.

    Real switches are folded in by a change of port variables, x = v + z_on·i and y = i + v/z_off,
    one of which is zero in each state. So solvers always see ideal switches.

    The weak modes are mostly rounding errors, which vary with BLAS's threads. So it is built with
    one, and the same antenna always has the same modes within a process.

    Attributes:
        impedance: (Q+1, Q+1) Z, in ohms.
        denominator: (rows, Q+1) D: `num_modes` rows if normalized, and one if realized.
        basis: (M, 2K) orthonormal patterns that span the whole band, strongest first. A channel's
            modes are basis · g. Their phases vary between LAPACK builds, so never store anything
            in terms of them.
        radiation: (Q+1, M) each port's pattern in that basis.
        num_modes: the numerical rank of E_oc, at most M.
        circuit: all that, for kernels.
        form_unit: brings the rows of its problems' forms near 1, and so inside float32's range.
        aperture: what kernels need to turn a scene into its modes.
    """

    @ONE_BLAS_THREAD
    def __init__(self, antenna: Antenna, objective: Objective | None = None) -> None:
        self.antenna = antenna
        self.objective = objective or Objective()
        self.num_switches = antenna.num_switches
        self.num_angles = antenna.num_angles
        basis, strengths, self.num_modes = pattern_basis(antenna)
        self._num_band_modes = int((strengths > RANK_TOLERANCE).sum())
        real_patterns, self.basis = within_real_patterns(basis, strengths)
        self.impedance, self.radiation = self.matrices_of(antenna)

        receiver_ohm = complex(self.objective.receiver_ohm)
        self.circuit = Circuit(
            np.array([0.0, 1.0]),
            self.impedance[None, ..., None],
            self.radiation[None, ..., None],
            self.num_modes,
            OBJECTIVES.index(self.objective.name),
            receiver_ohm,
            math.sqrt(16 * math.pi * receiver_ohm.real / (FREE_SPACE_OHM * antenna.num_angles)),
            _is_symmetric(self.impedance),
        )
        self.denominator: Complex = np.ascontiguousarray(self.radiation.T[: self.num_modes])
        if self.circuit.objective == direct_solve.REALIZED:
            self.denominator = self.impedance[:1].copy()
            self.denominator[0, 0] += receiver_ohm
        self.form_unit = 1 / (float(np.linalg.norm(self.denominator)) or 1.0)
        self.realized_scale = self.circuit.realized_scale
        self.own_hz: Real = np.array([antenna.frequency_hz])
        slack_hz = SAME_FREQUENCY * antenna.frequency_hz
        lowest_hz, highest_hz = antenna.band_hz[0] - slack_hz, antenna.band_hz[-1] + slack_hz
        self.aperture = Aperture(
            *in_blocks(real_patterns, self.basis),
            len(self.basis),
            antenna.frequency_hz,
            lowest_hz,
            highest_hz,
        )

    def circuit_for(self, lowest_hz: float, highest_hz: float) -> Circuit:
        """The circuit that holds from one frequency to another, both inside the antenna's band."""
        own_hz, band_hz = self.antenna.frequency_hz, self.antenna.band_hz
        if max(own_hz - lowest_hz, highest_hz - own_hz) <= 0:
            return self.circuit
        is_low = lowest_hz < self.aperture.lowest_hz
        if not is_low and highest_hz <= self.aperture.highest_hz:
            return self.band_circuit
        outside = format_hz(lowest_hz if is_low else highest_hz)
        if len(band_hz) == 1:
            raise InputError(
                f"the subcarrier at {outside} is outside the antenna's band, which is the one "
                f"frequency {format_hz(own_hz)}; use a wideband antenna, or have this one taken "
                "as flat (`flat`, or --flat)"
            )
        raise InputError(
            f"the subcarrier at {outside} is outside the antenna's band, {format_hz(band_hz[0])} "
            f"to {format_hz(band_hz[-1])}; subcarrier_hz holds absolute frequencies in hertz"
        )

    def numerators(self, modes: Complex) -> Complex:
        """(..., Q+1) N for channels given by their modes (..., `num_modes` or more)."""
        kept, circuit = slice(self.num_modes), self.circuit
        scale = circuit.realized_scale if circuit.objective == direct_solve.REALIZED else 1.0
        return scale * modes[..., kept] @ self.radiation[:, kept].T

    def responses(self, coders: Bits, frequency_hz: float | None = None) -> Complex:
        """(N, M) each coder's w, such that h = w · (basis · g) and its gain is |h|².

        h is gᵀe / ‖e‖ if normalized and √(16π R₀ / (η K)) gᵀe / (Z_in + Z₀) if realized, for the
        pattern e of one ampere at the feed.
        """
        coders = np.atleast_2d(as_coders(coders, self.num_switches, "coders"))
        at_hz = self.antenna.frequency_hz if frequency_hz is None else float(frequency_hz)
        return direct_solve.respond(self.circuit_for(at_hz, at_hz), at_hz, coders)

    def scale_responses(self, patterns: Complex, input_impedances: Complex) -> Complex:
        """(N, modes) the responses that go with patterns (N, modes) and their Z_in (N,)."""
        responses = np.array(patterns, np.complex128, order="C")
        impedances = np.array(input_impedances, np.complex128)
        direct_solve.scale_patterns(self.circuit, responses, impedances)
        return responses

    def matrices_of(self, antenna: Antenna) -> tuple[Complex, Complex]:
        """Z and the radiation of an antenna at one frequency, with its switches folded in."""
        on_ohm, off_siemens = np.append(0, antenna.on_ohm), np.append(0, antenna.off_siemens)
        try:
            to_currents = np.linalg.inv(np.eye(len(antenna.z)) + off_siemens[:, None] * antenna.z)
        except np.linalg.LinAlgError as error:
            raise InputError("the switch's off impedance makes the network singular") from error
        radiation = (self.basis.conj() @ antenna.e_oc @ to_currents).T
        return (antenna.z + np.diag(on_ohm)) @ to_currents, np.ascontiguousarray(radiation)

    @functools.cached_property
    @ONE_BLAS_THREAD
    def band_circuit(self) -> Circuit:
        """Cubics through four frequencies of each piece, halved until they also fit a fifth.

        With ideal switches they are the antenna's own splines, and nothing is halved.
        """
        if self.antenna.band is None:
            return self.circuit
        ports = len(self.impedance)
        nodes = np.array([0, 0.25, 0.75, 1, 0.5])
        to_terms = np.linalg.inv(np.vander(nodes[:4], increasing=True))
        edges_hz = np.array(self.antenna.band_hz)

        @functools.cache
        def matrices(frequency_hz: float) -> Complex:
            return np.hstack(self.matrices_of(self.antenna.at(frequency_hz)))

        while True:
            at_hz = edges_hz[:-1, None] + np.diff(edges_hz)[:, None] * nodes
            values = np.array([[matrices(f) for f in piece] for piece in at_hz.tolist()])
            terms = np.einsum("cn,pnij->pcij", to_terms, values[:, :4])
            misfit = np.einsum("c,pcij->pij", 0.5 ** np.arange(4), terms) - values[:, 4]
            is_rough = np.zeros(len(terms), bool)
            for part in (np.s_[..., :ports], np.s_[..., ports:]):
                errors = np.abs(misfit[part]).max(axis=(1, 2))
                is_rough |= errors > _FIT_TOLERANCE * np.abs(values[part]).max()
            if not is_rough.any() or terms.size > _MAX_BAND_VALUES:
                return self.circuit._replace(
                    edges_hz=edges_hz,
                    impedance=_by_entry(terms[..., :ports]),
                    radiation=_by_entry(terms[..., ports:]),
                    num_modes=self._num_band_modes,
                    is_symmetric=_is_symmetric(values[..., :ports]),
                )
            edges_hz = np.sort(np.append(edges_hz, at_hz[is_rough, 4]))


def _by_entry(terms: Complex) -> Complex:
    """Cubics (pieces, 4, rows, columns) as a `Circuit` holds them."""
    moved = np.moveaxis(terms, 1, -1)
    cubics: Complex = aligned_zeros(moved.shape, np.complex128)
    cubics[:] = moved
    return cubics


def _is_symmetric(impedance: Complex) -> bool:
    pixels = impedance[..., 1:, 1:]
    return bool(np.abs(pixels - pixels.swapaxes(-1, -2)).max() <= ROUNDING * np.abs(pixels).max())
