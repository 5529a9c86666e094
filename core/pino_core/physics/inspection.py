"""Figures of merit of an antenna, and of one coder on it."""

from dataclasses import dataclass

import numpy as np

from pino_core.antenna.angles import angles_of
from pino_core.antenna.checks import radiation_resistance
from pino_core.antenna.multiport import Antenna
from pino_core.physics.pattern_basis import RANK_TOLERANCE
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.errors import InputError
from pino_core.support.units import FREE_SPACE_OHM

ENERGY_SHARE = 0.998


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What no coder can beat, on average over Rayleigh channels.

    Attributes:
        degrees_of_freedom: how many of E_oc's modes hold `ENERGY_SHARE` of its energy.
        rank: its numerical rank. Every pattern lies in those modes, so a channel's normalized gain
            is at most its energy in them, whose mean is the rank.
        realized_bound: tr(R⁻¹ 4π E_ocᴴE_oc / (η K)) for R = (Z + Zᴴ)/2: the mean gain with free
            port currents and a perfect match. None unless R is positive definite.
    """

    degrees_of_freedom: int
    rank: int
    realized_bound: float | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Radiation:
    """A coder's input impedance, and its (2, K) realized gain in θ and φ polarisation."""

    input_ohm: complex
    return_loss_db: float
    gain: Real


@dataclass(frozen=True, eq=False, kw_only=True)
class BandResponse:
    """A coder across its antenna's band. Each array is (F,).

    Attributes:
        peak_gain: the realized gain in whichever direction is strongest at each frequency.
        held_gain: the realized gain in the direction that is strongest at the own frequency.
        mean_gain: the realized gain averaged over the antenna's directions.
    """

    frequency_hz: Real
    return_loss_db: Real
    peak_gain: Real
    held_gain: Real
    mean_gain: Real


def antenna_limits(antenna: Antenna) -> Limits:
    strengths = np.linalg.svd(antenna.e_oc, compute_uv=False)
    energy = np.cumsum((strengths / strengths[0]) ** 2)
    resistance = (antenna.z + antenna.z.conj().T) / 2
    spectrum, bound = np.linalg.eigvalsh(resistance), None
    if spectrum[0] > 1e-12 * abs(spectrum[-1]):
        bound = float(np.trace(np.linalg.solve(resistance, radiation_resistance(antenna))).real)
    return Limits(
        degrees_of_freedom=int(np.searchsorted(energy, ENERGY_SHARE * energy[-1])) + 1,
        rank=int((strengths > RANK_TOLERANCE * strengths[0]).sum()),
        realized_bound=bound,
    )


def coder_radiation(antenna: Antenna, coder: Bits, receiver_ohm: complex = 50) -> Radiation:
    """The gain is 16π R₀ |e|² / (η |Z_in + Z₀|²), for the pattern e of one ampere at the feed."""
    currents = _currents(antenna, coder)
    input_ohm = complex(antenna.z[0] @ currents)
    power = (np.abs(antenna.e_oc @ currents) ** 2).reshape(2, -1)
    if (angles := angles_of(antenna)) and angles.weights is not None:
        power = np.divide(power, angles.weights, out=np.zeros_like(power), where=angles.weights > 0)
    loop = max(abs(input_ohm + receiver_ohm), 1e-30)
    reflection = max(abs(input_ohm - receiver_ohm.conjugate()) / loop, 1e-15)
    return Radiation(
        input_ohm=input_ohm,
        return_loss_db=float(-20 * np.log10(reflection)),
        gain=16 * np.pi * receiver_ohm.real / (FREE_SPACE_OHM * loop**2) * power,
    )


def coder_band_response(
    antenna: Antenna, coder: Bits, receiver_ohm: complex = 50, num_frequencies: int = 161
) -> BandResponse:
    """Solve between the samples too, since a coder's resonance can be narrower than their step."""
    frequency_hz = np.linspace(antenna.band_hz[0], antenna.band_hz[-1], num_frequencies)
    strongest = coder_radiation(antenna, coder, receiver_ohm).gain.sum(axis=0).argmax()
    curves = np.empty((4, num_frequencies))
    for at, frequency in enumerate(frequency_hz):
        radiation = coder_radiation(antenna.at(frequency), coder, receiver_ohm)
        gain = radiation.gain.sum(axis=0)
        mean = np.average(gain, weights=antenna.weights)
        curves[:, at] = radiation.return_loss_db, gain.max(), gain[strongest], mean
    return BandResponse(
        frequency_hz=frequency_hz,
        return_loss_db=curves[0],
        peak_gain=curves[1],
        held_gain=curves[2],
        mean_gain=curves[3],
    )


def _currents(antenna: Antenna, coder: Bits) -> Complex:
    """Solve v + z_on·i = 0 at each shorted port and i + v/z_off = 0 at each open one."""
    identity = np.eye(len(antenna.z))
    system = np.where(
        np.append(0, coder)[:, None],
        identity + np.append(0, antenna.off_siemens)[:, None] * antenna.z,
        antenna.z + np.diag(np.append(0, antenna.on_ohm)),
    )
    system[0] = identity[0]
    try:
        return np.linalg.solve(system, identity[0]).astype(np.complex128)
    except np.linalg.LinAlgError as error:
        raise InputError("this coder makes the network singular, so it has no pattern") from error
