"""How a board may differ from its antenna file, and the reflections that follow.

With the loads z_q on the switches and port currents i for one ampere at the feed,

    Γ = (Z_in − 50) / (Z_in + 50),    ∂Z_in/∂z_q = i_q²,    ∂Z_in/∂Z_mn = i_m i_n,

so one solve gives a measurement's whole row of the Jacobian. Every parameter is a departure from
the file, in units of its expected size, so that its prior is a unit Gaussian.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from pino_core.antenna.multiport import Antenna
from pino_core.antenna.switch import Switch
from pino_core.calibration.measurements import REFERENCE_OHM, Reflections
from pino_core.support.arrays import Complex, Integers, Real
from pino_core.support.errors import InputError

MAX_SWITCHES = 400

_OPEN_SIEMENS = 1e-9  # stands for a perfect open circuit, so that every load is an impedance
_MOST_STUCK_OHM = 1e5
_CHUNK_VALUES = 2**21
_PLACES = np.linspace(0, 1, 5)
"""Where an adapter may be, as shares of the way from the feed to the analyser."""
_MIXES = np.array([[-1, 1j, 1, -1j], [1, 1j, 1, 1j]])
"""What an adapter's four parameters add to the directivity and to the source match. The first two
make a lossless adapter, whose reflections are r and −r*, and the others make any other."""


class Shared(IntEnum):
    """The parameters of the whole board. Each switch's R, X and B follow them, as (3, Q)."""

    CABLE_LOSS = 0
    CABLE_PHASE = 1
    CABLE_DELAY = 2
    MISMATCH = 3
    """The first of (4, places), which `_MIXES` explains."""
    SIZE = MISMATCH + 4 * len(_PLACES)
    """A board that is larger by s has at f what the simulation has at f(1 + s)."""
    INDUCTIVE = SIZE + 1
    CAPACITIVE = SIZE + 2
    """The scales of the two halves of Im Z, which the metal's width and the substrate change.
    For an antenna of one frequency they stand in for the size too."""
    FEED_REACTANCE = SIZE + 3
    ON_RESISTANCE = SIZE + 4
    ON_REACTANCE = SIZE + 5
    OFF_SUSCEPTANCE = SIZE + 6


NUM_SHARED = max(Shared) + 1
CABLE = slice(Shared.MISMATCH)
MISMATCH = slice(Shared.MISMATCH, Shared.SIZE)
COMMON = slice(Shared.ON_RESISTANCE, NUM_SHARED)


@dataclass(frozen=True, eq=False)
class ErrorBox:
    """The three terms of all that lies between the analyser and the feed, at some frequencies.

    S11 = cable · (directivity + Γ / (1 − source_match · Γ))
    """

    cable: Complex
    directivity: Complex
    source_match: Complex

    def shown(self, at_feed: Complex) -> Complex:
        return self.cable * (self.directivity + at_feed / (1 - self.source_match * at_feed))

    def at_feed(self, shown: Complex) -> Complex:
        returned = shown / self.cable - self.directivity
        return returned / (1 + self.source_match * returned)


@dataclass(frozen=True, eq=False)
class Solved:
    """The circuits of some points that share a frequency.

    Attributes:
        points: (n,) which they are.
        system: (n, Q, Q) the switched ports' impedances, with their loads.
        loads, other_loads: (n, Q) each switch's impedance in its state, and in the other one.
        currents: (n, Q+1).
    """

    points: Integers
    frequency_hz: float
    system: Complex
    loads: Complex
    other_loads: Complex
    currents: Complex
    input_ohm: Complex


class BoardModel:
    """An antenna with parameters for all that building it may change.

    Attributes:
        units: (P,) the size of each parameter's unit: in nepers, radians, seconds, ohms or
            siemens at the antenna's own frequency, or as a ratio.
        has_data_sheet: whether the file's switches are real ones. If not, little is assumed of
            the values that the switches have in common.
    """

    def __init__(self, antenna: Antenna) -> None:
        if antenna.num_switches > MAX_SWITCHES:
            raise InputError(
                f"the antenna has {antenna.num_switches} switches, past calibration's limit of "
                f"{MAX_SWITCHES}"
            )
        self.antenna = antenna
        self.has_data_sheet = bool(antenna.off_siemens.any() and antenna.on_ohm.any())
        typical = [antenna.on_ohm.real, antenna.on_ohm.imag, antenna.off_siemens.imag]
        each = np.maximum(0.15 * np.median(np.abs(typical), axis=1), [0.2, 0.75, 1.5e-4])
        common = each * (3 if self.has_data_sheet else 8)
        adapters = [0.1 / np.sqrt(2 * len(_PLACES))] * 4 * len(_PLACES)  # 20 dB of return loss
        whole = [0.5, np.pi, 1e-7, *adapters, 0.015, 0.04, 0.04, 3.0]
        self.units: Real = np.concatenate([whole, common, np.repeat(each, antenna.num_switches)])
        strengths, modes = np.linalg.eigh((antenna.z + antenna.z.T).imag / 2)
        feed = np.zeros_like(modes)
        feed[0, 0] = 1
        halves = [modes * half(strengths, 0) @ modes.T for half in (np.maximum, np.minimum)]
        self._reactances: Real = np.array([*halves, feed])

    def likely(self) -> Real:
        """(P,) the board to expect: the file's, with a small diode in place of ideal switches."""
        x = np.zeros(len(self.units))
        x[COMMON] = 0 if self.has_data_sheet else 0.7
        return x

    def error_box(self, x: Real, frequency_hz: Real) -> ErrorBox:
        loss, phase, delay = (x * self.units)[CABLE]
        offset_hz = frequency_hz - self.antenna.frequency_hz
        cable = np.exp(-loss + 1j * (phase - 2 * np.pi * offset_hz * delay))
        return ErrorBox(cable, *self._adapters(x, frequency_hz)[0].sum(axis=-1))

    def _adapters(self, x: Real, frequency_hz: Real) -> tuple[Complex, Complex]:
        """(2, ..., places) each one's part in the two mismatches, and its turn from its delay."""
        values = x * self.units
        offset_hz = frequency_hz[..., None] - self.antenna.frequency_hz
        turn = np.exp(2j * np.pi * offset_hz * values[Shared.CABLE_DELAY] * _PLACES)
        outward, inward = _MIXES @ values[MISMATCH].reshape(4, -1)
        return np.array([outward * turn, inward / turn]), np.array([turn, 1 / turn])

    def departures(self, x: Real) -> Real:
        """(3, Q) each switch's R, X and B, less those of the file."""
        values = x * self.units
        departures: Real = values[COMMON, None] + values[NUM_SHARED:].reshape(3, -1)
        return departures

    def reflections(self, x: Real, data: Reflections) -> Complex:
        """(N,) what the analyser would show."""
        input_ohm = np.empty(len(data), np.complex128)
        for solved in self.solve(x, data):
            input_ohm[solved.points] = solved.input_ohm
        return self.error_box(x, data.frequency_hz).shown(reflection(input_ohm))

    def linearise(self, x: Real, data: Reflections) -> tuple[Complex, Complex]:
        """(N,) the reflections, and (N, P) their derivatives."""
        input_ohm = np.empty(len(data), np.complex128)
        slopes = np.zeros((len(data), len(x)), np.complex128)
        for solved in self.solve(x, data):
            at, i = solved.points, solved.currents
            input_ohm[at] = solved.input_ohm
            changes = 1j * self._reactances_at(solved.frequency_hz)
            slopes[at, Shared.INDUCTIVE : Shared.ON_RESISTANCE] = (i @ changes * i).sum(axis=2).T
            if band := self.antenna.band:
                growth = np.tensordot(self._weights(x, solved.frequency_hz)[1], band.z, 1)
                slopes[at, Shared.SIZE] = (i @ growth * i).sum(axis=1)
            is_off, jw = data.coders[at], 1j * solved.frequency_hz / self.antenna.frequency_hz
            on, off = i[:, 1:] ** 2 * (1 - is_off), -((i[:, 1:] * solved.loads) ** 2) * is_off
            each = np.stack([on, jw * on, jw * off], axis=1)
            slopes[at, COMMON] = each.sum(axis=2)
            slopes[at, NUM_SHARED:] = each.reshape(len(at), -1)
        box, at_feed = self.error_box(x, data.frequency_hz), reflection(input_ohm)
        s11, echoes = box.shown(at_feed), 1 / (1 - box.source_match * at_feed)
        slopes *= (box.cable * 2 * REFERENCE_OHM * (echoes / (input_ohm + REFERENCE_OHM)) ** 2)[
            :, None
        ]
        by_term: Any = (box.cable * np.array([np.ones(len(s11)), (at_feed * echoes) ** 2]))[
            ..., None
        ]
        parts, turns = self._adapters(x, data.frequency_hz)
        slopes[:, MISMATCH] = np.einsum("tnp,tm->nmp", by_term * turns, _MIXES).reshape(
            len(s11), -1
        )
        outward, inward = by_term * parts @ _PLACES
        turn = -2j * np.pi * (data.frequency_hz - self.antenna.frequency_hz)
        slopes[:, CABLE] = np.transpose([-s11, 1j * s11, turn * (s11 - outward + inward)])
        return s11, slopes * self.units

    def solve(self, x: Real, data: Reflections) -> Iterator[Solved]:
        ports = np.arange(self.antenna.num_switches)
        for frequency_hz in np.unique(data.frequency_hz).tolist():
            z = self._impedance(x, frequency_hz)
            on_ohm, off_siemens = self._switches(x, frequency_hz)
            off_ohm = 1 / (off_siemens + _OPEN_SIEMENS)
            group = np.flatnonzero(data.frequency_hz == frequency_hz)
            for points in np.array_split(group, -(-len(group) * z.size // _CHUNK_VALUES)):
                is_off = data.coders[points]
                loads = np.where(is_off, off_ohm, on_ohm)
                system = np.repeat(z[None, 1:, 1:], len(points), axis=0)
                system[:, ports, ports] += loads
                currents = np.ones((len(points), len(z)), np.complex128)
                currents[:, 1:] = -np.linalg.solve(system, z[None, 1:, :1])[:, :, 0]
                others = np.where(is_off, on_ohm, off_ohm)
                yield Solved(points, frequency_hz, system, loads, others, currents, currents @ z[0])

    def as_built(self, x: Real, stuck: Mapping[int, int]) -> Antenna:
        """The antenna that `x` describes, with each switch (from 0) of `stuck` held at its bit."""
        antenna, band_hz = self.antenna, self.antenna.band_hz

        def switch_at(frequency_hz: float) -> Switch:
            on_ohm, off_siemens = self._switches(x, frequency_hz)
            for switch, bit in stuck.items():
                if bit:
                    is_open = abs(off_siemens[switch]) < 1 / _MOST_STUCK_OHM
                    on_ohm[switch] = -1j * _MOST_STUCK_OHM if is_open else 1 / off_siemens[switch]
                else:
                    on_ohm[switch] -= min(on_ohm[switch].real, 0) - 1e-3  # so that it is not 0
                off_siemens[switch] = 1 / on_ohm[switch]
            return Switch.from_admittance(on_ohm, off_siemens)

        patterns = antenna.band.e_oc if antenna.band else antenna.e_oc[None]
        built = replace(
            antenna,
            z=np.array([self._impedance(x, f) for f in band_hz]),
            e_oc=np.tensordot([self._weights(x, f)[0] for f in band_hz], patterns, 1),
            frequency_hz=band_hz,  # type: ignore[arg-type]
        )
        return built.centred(antenna.frequency_hz).with_switches(switch_at)

    def _weights(self, x: Real, frequency_hz: float) -> tuple[Real, Real]:
        """(F,) the samples' weights at the scaled frequency, and their derivatives by the size."""
        band = self.antenna.band
        if band is None:
            return np.ones(1), np.zeros(1)
        scaled_hz = frequency_hz * (1 + x[Shared.SIZE] * self.units[Shared.SIZE])
        # Past the band's ends a straight line goes on, where the cubic could swing wildly.
        known_hz = np.clip(scaled_hz, band.frequency_hz[0], band.frequency_hz[-1])
        slope = band.spline.slope(known_hz)
        return band.spline(known_hz) + (scaled_hz - known_hz) * slope, frequency_hz * slope

    def _reactances_at(self, frequency_hz: float) -> Real:
        ratio = frequency_hz / self.antenna.frequency_hz
        scales: Real = np.array([ratio, 1 / ratio, ratio])
        return self._reactances * scales[:, None, None]

    def _impedance(self, x: Real, frequency_hz: float) -> Complex:
        """Only reactances are added, so a passive antenna stays passive."""
        band = self.antenna.band
        z = np.tensordot(self._weights(x, frequency_hz)[0], band.z, 1) if band else self.antenna.z
        amounts = (x * self.units)[Shared.INDUCTIVE : Shared.ON_RESISTANCE]
        return z + 1j * np.tensordot(amounts, self._reactances_at(frequency_hz), 1)

    def _switches(self, x: Real, frequency_hz: float) -> tuple[Complex, Complex]:
        on_ohm, off_siemens = self.antenna.switches_across(frequency_hz)
        resistance, reactance, susceptance = self.departures(x)
        jw = 1j * frequency_hz / self.antenna.frequency_hz
        return on_ohm + resistance + jw * reactance, off_siemens + jw * susceptance


def reflection(input_ohm: Complex) -> Complex:
    return (input_ohm - REFERENCE_OHM) / (input_ohm + REFERENCE_OHM)
